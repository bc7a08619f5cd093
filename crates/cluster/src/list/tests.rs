//! The nodes' pages and their merge, against a plain sorted map.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use fastrand::Rng;
use thumbring_protocol::names::{ListNames, NamePage};
use thumbring_ring::{Attributes, FullRecord, Key, Layout, Record, RingState, Rings, Version};

use super::by_name::Pager;
use super::completeness::Trust;
use super::{FilePage, ListError, PageQuery};
use crate::pages::owns;

const NOW: u64 = 1000;

struct Nodes {
    rings: Rings,
    held: Vec<BTreeMap<Vec<u8>, FullRecord>>,
    trust: Vec<Trust>,
    /// The model: the latest write to each key.
    latest: BTreeMap<Vec<u8>, FullRecord>,
    clock: u64,
}

impl Nodes {
    fn new(is_changing: bool) -> Self {
        let mut state = RingState::found("c".into(), "1".into(), Layout::of(&["a", "b", "c"]));
        if is_changing {
            state = state.begin(Layout::of(&["a", "c", "d", "e"]), &[]).unwrap();
        }
        let rings = Rings::new(state);
        Self {
            held: vec![BTreeMap::new(); rings.members().len()],
            trust: vec![Trust::Complete; rings.members().len()],
            rings,
            latest: BTreeMap::new(),
            clock: 0,
        }
    }

    fn record(&mut self, deleted: bool) -> FullRecord {
        self.clock += 1;
        let (clock, proxy) = (self.clock, 1);
        let mut record = Record::tombstone(Version { clock, proxy }, 0);
        record.stamp.deleted = deleted;
        let attributes = (!deleted).then(|| (1, clock.to_string()));
        FullRecord::new(record, Attributes::new(attributes).unwrap())
    }

    /// Stores a write on each owner that `gets_it`, by its number and whether it is settled.
    fn store(
        &mut self,
        name: &[u8],
        record: FullRecord,
        mut gets_it: impl FnMut(usize, bool) -> bool,
    ) {
        for owner in self.rings.owners(Key::public(name).position()) {
            if gets_it(owner.node, owner.settled) {
                self.held[owner.node].insert(name.to_vec(), record.clone());
            }
        }
        self.latest.insert(name.to_vec(), record);
    }

    fn write(&mut self, name: &str, deleted: bool) {
        let record = self.record(deleted);
        self.store(name.as_bytes(), record, |_, _| true);
    }

    /// One node's page, after a trip through its wire form.
    fn answer(&self, node: usize, call: &ListNames) -> NamePage {
        if matches!(self.trust[node], Trust::Silent(_)) {
            return NamePage::default();
        }
        let prefix = call.scope.prefix.name();
        let read = |from: &[u8], limit| {
            let entries = self.held[node].range(from.max(prefix).to_vec()..);
            let entries = entries
                .take_while(|it| it.0.starts_with(prefix))
                .take(limit);
            let entries = entries.map(|(name, record)| (Key::public(name), record.clone()));
            Ok::<_, Infallible>(Some(entries.collect()))
        };
        let page = call.answer(read, |key| owns(&self.rings, node, key.position()));
        serde_json::from_slice(&serde_json::to_vec(&page.unwrap().unwrap()).unwrap()).unwrap()
    }

    fn pages(&self, pager: &Pager<'_>) -> Vec<NamePage> {
        let calls = pager.calls(&self.rings, NOW).into_iter().enumerate();
        calls.map(|(node, call)| self.answer(node, &call)).collect()
    }

    /// A page, and how many rounds it took. If it `is_hurried`, it ends as soon as it may.
    fn page(&self, query: &PageQuery, is_hurried: bool) -> (FilePage, usize) {
        let (mut pager, mut rounds) = (Pager::new(query), 0);
        while pager.goes_on(is_hurried) {
            let pages = self.pages(&pager);
            let merged = pager.merge(&self.rings, (&pages, &self.trust), NOW, &|_| false);
            pager.take(merged.unwrap());
            rounds += 1;
        }
        (pager.finish(), rounds)
    }

    /// Every item that the query's pages should give. A group has no record.
    fn expected(&self, query: &PageQuery) -> Vec<(Vec<u8>, Option<FullRecord>)> {
        let (prefix, delimiter) = (query.scope.prefix.name(), &query.scope.delimiter);
        let mut items = BTreeMap::new();
        for (name, record) in &self.latest {
            if name.starts_with(prefix)
                && !record.clone().at(NOW).stamp.deleted
                && !query.hidden.iter().any(|it| name.starts_with(it))
            {
                let mut ends = prefix.len() + delimiter.len()..=name.len();
                match ends.find(|&end| !delimiter.is_empty() && name[..end].ends_with(delimiter)) {
                    Some(end) => items.insert(name[..end].to_vec(), None),
                    None => items.insert(name.clone(), Some(record.clone())),
                };
            }
        }
        items.retain(|name, _| Some(name) > query.after.as_ref());
        items.into_iter().collect()
    }
}

fn query(prefix: &str, delimiter: &str, max: usize) -> PageQuery {
    let mut query = PageQuery::new(Key::public(prefix.as_bytes()), max);
    query.scope.delimiter = delimiter.into();
    query
}

fn items(page: &FilePage) -> Vec<(Vec<u8>, Option<FullRecord>)> {
    let files = page.files.iter();
    let files = files.map(|(key, record)| (key.name().to_vec(), Some(record.clone())));
    let groups = page.groups.iter().map(|name| (name.clone(), None));
    assert!(page.groups.is_sorted() && page.files.is_sorted_by_key(|it| it.0.name().to_vec()));
    let mut items: Vec<_> = files.chain(groups).collect();
    items.sort_by(|a, b| a.0.cmp(&b.0));
    items
}

fn names(page: &FilePage) -> String {
    let names = items(page).into_iter().map(|it| it.0).collect::<Vec<_>>();
    String::from_utf8(names.join(&b' ')).unwrap()
}

/// Few letters, so that names often share a prefix. Two of them are the lowest and the highest byte.
fn text(rng: &mut Rng, lengths: std::ops::RangeInclusive<usize>) -> Vec<u8> {
    let letters = 0..rng.usize(lengths);
    letters.map(|_| b"aab//\0\xff"[rng.usize(..7)]).collect()
}

/// One node is dead or has missed writes, new owners are half filled, and others hold strays.
fn random_nodes(rng: &mut Rng) -> Nodes {
    let mut nodes = Nodes::new(rng.bool());
    let faulty = rng.usize(..nodes.trust.len());
    nodes.trust[faulty] = match rng.u8(..3) {
        0 => Trust::Silent("is down".into()),
        1 => Trust::Behind,
        _ => Trust::Complete,
    };
    let (is_faulty, deletes) = (nodes.trust[faulty] != Trust::Complete, rng.f32());
    for _ in 0..rng.usize(..200) {
        let name = text(rng, 1..=5);
        let mut record = nodes.record(rng.f32() < deletes);
        if !record.stamp.deleted && rng.u8(..5) == 0 {
            record.record.expires = Some(NOW + rng.u64(..2));
        }
        nodes.store(&name, record, |node, is_settled| {
            (is_settled && !(is_faulty && node == faulty)) || rng.bool()
        });
        let (stray, node) = (text(rng, 1..=5), rng.usize(..nodes.held.len()));
        if !owns(&nodes.rings, node, Key::public(&stray).position()) {
            let record = nodes.record(rng.bool());
            nodes.held[node].insert(stray, record);
        }
    }
    nodes
}

#[test]
fn pages_give_exactly_what_the_model_has() {
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let nodes = random_nodes(rng);
        for _ in 0..8 {
            let mut query = PageQuery::new(Key::public(&text(rng, 0..=2)), 1 << rng.u8(..6));
            query.scope.delimiter = text(rng, 0..=2);
            query.after = rng.bool().then(|| text(rng, 0..=4));
            query.hidden = (0..rng.u8(..3)).map(|_| text(rng, 1..=3)).collect();
            query.may_be_empty = rng.bool();
            let (is_hurried, expected, mut listed) = (rng.bool(), nodes.expected(&query), vec![]);
            loop {
                let (page, _) = nodes.page(&query, is_hurried);
                let (count, context) = (items(&page).len(), format!("seed {seed}: {query:?}"));
                listed.extend(items(&page));
                assert!(count <= query.max, "{context}");
                let Some(next) = page.next else { break };
                assert!(count > 0 || query.may_be_empty, "{context}");
                let is_exact = count == query.max && listed.len() < expected.len();
                assert!(is_hurried || is_exact, "{context}");
                assert!(Some(&next) > query.after.as_ref(), "{context}");
                assert!(
                    !query.hidden.iter().any(|it| next.starts_with(it)),
                    "{context}"
                );
                query.after = Some(next);
            }
            assert_eq!(listed, expected, "seed {seed}: {query:?}");
        }
    }
}

#[test]
fn a_page_of_files_or_of_folders_takes_one_round() {
    let mut nodes = Nodes::new(false);
    for number in 0..1100 * 6 {
        nodes.write(&format!("{:04}/{}", number / 6, number % 6), false);
    }
    for delimiter in ["", "/", "-"] {
        let (page, rounds) = nodes.page(&query("", delimiter, 1000), false);
        assert_eq!((items(&page).len(), rounds), (1000, 1), "{delimiter}");
    }
}

#[test]
fn a_node_that_missed_many_deletes_costs_few_rounds() {
    let mut nodes = Nodes::new(false);
    nodes.trust[0] = Trust::Behind;
    for number in 0..200 * 10 {
        let name = format!("{:03}/{}", number / 10, number % 10);
        nodes.write(&name, false);
        if number % 20 != 19 {
            let tombstone = nodes.record(true);
            nodes.store(name.as_bytes(), tombstone, |node, _| node != 0);
        }
    }
    let (page, rounds) = nodes.page(&query("", "/", 1000), false);
    assert_eq!(page.groups.len(), 100);
    assert!(rounds <= 4, "{rounds} rounds");
}

#[test]
fn a_small_page_goes_on_through_a_run_of_deleted_keys() {
    let mut nodes = Nodes::new(false);
    for number in 0..3000 {
        nodes.write(&format!("{number:04}"), ![0, 2998].contains(&number));
    }
    let mut query = query("", "", 1);
    let (first, rounds) = nodes.page(&query, false);
    assert_eq!((names(&first), rounds <= 8), ("0000".into(), true));
    query.after = first.next;
    let (second, _) = nodes.page(&query, true);
    assert_eq!(names(&second), "2998");
}

#[test]
fn folder_objects_markers_and_deleted_folders_are_listed_as_amazon_does() {
    let mut nodes = Nodes::new(false);
    for name in ["a/", "a/a/", "a/a/x", "a/b", "a//c", "b"] {
        nodes.write(name, false);
    }
    nodes.write("a/gone/x", true);
    let list = |prefix, delimiter, after: &str| {
        let mut query = query(prefix, delimiter, 1000);
        query.after = Some(after.into());
        names(&nodes.page(&query, false).0)
    };
    assert_eq!(list("", "/", ""), "a/ b");
    assert_eq!(list("a/", "/", ""), "a/ a// a/a/ a/b");
    assert_eq!(list("a/", "", ""), "a/ a//c a/a/ a/a/x a/b");
    assert_eq!(list("a/", "/", "0"), "a/ a// a/a/ a/b");
    assert_eq!(list("a/", "/", "a/a/"), "a/b");
    assert_eq!(list("a/", "/", "a0"), "");
    assert_eq!(list("", "/", &"a".repeat(5000)), "b");
    let (nothing, rounds) = nodes.page(&query("", "", 0), false);
    assert_eq!(
        (names(&nothing), nothing.next, rounds),
        (String::new(), None, 0)
    );
}

#[test]
fn a_delimiter_in_a_suffix_makes_no_group() {
    let mut nodes = Nodes::new(false);
    for name in ["x-a1", "ya-a2", "yab-b3"] {
        nodes.write(name, false);
    }
    let mut query = query("", "a", 1000);
    query.scope.suffix_bytes = 3;
    assert_eq!(names(&nodes.page(&query, false).0), "x-a1 ya");
}

#[test]
fn a_restored_node_does_not_bring_back_a_file_whose_tombstone_was_collected() {
    let mut nodes = Nodes::new(false);
    nodes.trust[0] = Trust::Behind;
    let mut on_first = BTreeSet::new();
    for name in (0..20).map(|number: u8| vec![b'a' + number]) {
        let record = nodes.record(false);
        nodes.store(&name, record, |node, _| {
            node == 0 && on_first.insert(name.clone())
        });
    }
    let query = query("", "", 1000);
    let pager = Pager::new(&query);
    let count = |pages: &[NamePage]| {
        let merged = pager.merge(&nodes.rings, (pages, &nodes.trust), NOW, &|_| false);
        merged.unwrap().items.len()
    };
    let mut pages = nodes.pages(&pager);
    assert_eq!(count(&pages), on_first.len());

    pages[0].entries[0].is_outdated = true;
    assert_eq!(count(&pages), on_first.len() - 1);

    let (clock, proxy) = (nodes.clock, 1);
    for page in &mut pages[1..] {
        page.gc_watermark = Some(Version { clock, proxy });
    }
    assert_eq!(count(&pages), 0);
}

#[test]
fn a_file_that_has_expired_by_one_clock_alone_fails_the_page() {
    let mut nodes = Nodes::new(false);
    let mut record = nodes.record(false);
    record.record.expires = Some(NOW);
    nodes.store(b"a", record, |_, _| true);
    let query = query("", "", 1000);
    let pager = Pager::new(&query);

    let merged = pager.merge(
        &nodes.rings,
        (&nodes.pages(&pager), &nodes.trust),
        NOW,
        &|_| true,
    );

    assert!(matches!(merged, Err(ListError::Unavailable(_))));
}
