//! Multipart uploads and copies: what they store, what they refuse, and what a repeat may not do.

use std::time::Duration;

use futures_util::FutureExt;
use http::HeaderMap;
use thumbring_cluster::Found;
use thumbring_integration::Cluster;
use thumbring_objects::MultipartError::{self, *};
use thumbring_objects::{
    Attributes, Caller, ChosenPart, Conditions, Copied, Error, ListQuery, Md5Etag, PartLayout,
    Upload,
};
use thumbring_s3::{Algorithm, ChecksumType};

use super::{MIN_PART, Site, digests};

const BODY: &[u8] = &[b'x'; MIN_PART];

fn random(seed: u64, length: usize) -> Vec<u8> {
    let (mut bytes, mut rng) = (vec![0; length], fastrand::Rng::with_seed(seed));
    rng.fill(&mut bytes);
    bytes
}

fn refusal<T>(result: Result<T, Error>) -> MultipartError {
    match result.map(drop) {
        Err(Error::Multipart(error)) => error,
        other => panic!("{other:?}"),
    }
}

fn only_if(name: &'static str, value: &str) -> HeaderMap {
    HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())])
}

impl Site {
    async fn complete_if(
        &self,
        upload: &Upload,
        parts: &[ChosenPart],
        headers: &HeaderMap,
    ) -> Result<Copied, Error> {
        let (objects, conditions) = (&self.objects, Conditions::of(headers).for_s3());
        let prepare =
            objects.prepare_completion(&self.bucket, upload.key(), upload.id(), parts, conditions);
        prepare.await?.run().await
    }

    pub async fn complete(&self, upload: &Upload, parts: &[ChosenPart]) -> Result<Copied, Error> {
        self.complete_if(upload, parts, &HeaderMap::new()).await
    }

    /// Runs a completion until it has stored the object, and then drops it, as a crash would.
    async fn complete_halfway(&self, upload: &Upload, parts: &[ChosenPart]) {
        let mut run = Box::pin(self.complete(upload, parts));
        while !matches!(self.view.read(upload.key(), None).await, Ok(Found::File(_))) {
            assert!(run.as_mut().now_or_never().is_none(), "it has ended");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        drop(run);
        let found = self
            .objects
            .find_upload(&self.bucket, upload.key(), upload.id());
        found.await.expect("the upload has not ended");
    }
}

#[tokio::test]
async fn parts_from_two_proxies_become_one_object_with_a_node_dead() {
    let mut cluster = Cluster::of(3).in_process().proxies(2).start().await;
    let (one, other) = (Site::on(&cluster, 0).await, Site::on(&cluster, 1).await);
    let bodies = [random(1, 300_001), random(2, 70_000), random(3, 5)];
    let (key, whole) = (one.key("a//b"), bodies.concat());
    let attributes = Attributes::default()
        .with_exact_content_type("a/b")
        .unwrap();
    let checksum = Some((Algorithm::Crc32c, ChecksumType::FullObject));
    let upload = one
        .objects
        .create_upload(&one.bucket, &key, attributes, "me", checksum);
    let upload = upload.await.unwrap();
    one.part(&upload, 7, b"replaced").await;
    one.part(&upload, 8, b"never chosen").await;
    let last = other.part(&upload, 10_000, &bodies[2]).await;
    cluster.kill("a");
    let parts = [
        one.part(&upload, 1, &bodies[0]).await,
        other.part(&upload, 7, &bodies[1]).await,
        last,
    ];
    let (listed, has_more) = other.objects.list_parts(&upload, 1, 2).await.unwrap();
    let listed: Vec<_> = listed.iter().map(|it| (it.number, it.size)).collect();
    assert_eq!((listed, has_more), (vec![(7, 70_000), (8, 12)], true));
    assert_eq!(one.get("a//b").await, None);

    let made = other.complete(&upload, &parts).await.unwrap();

    let md5s = parts.map(|part| part.md5.unwrap()).concat();
    assert_eq!(made.etag, Md5Etag::new(digests(&md5s, None).md5, Some(3)));
    let crc = digests(&whole, Some(Algorithm::Crc32c)).checksum;
    assert_eq!(made.checksum, crc.map(Into::into));
    assert!(one.get("a//b").await.unwrap() == whole);
    let stored = one.objects.latest(&key).await.unwrap().unwrap();
    assert_eq!(stored.content_type, "a/b");
    let second = &PartLayout::of(&stored.properties.unwrap()).unwrap().parts[1];
    assert_eq!(
        (second.range.clone(), second.checksum),
        (300_001..370_001, parts[1].checksum)
    );
    assert_eq!(
        (one.count("parts").await, one.count("pending").await),
        (0, 0)
    );
}

#[tokio::test]
async fn a_wrong_list_of_parts_is_refused_and_leaves_the_upload_open() {
    let cluster = Cluster::of(2).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    let upload = site.begin("a").await;
    let (small, large) = (
        site.part(&upload, 1, b"small").await,
        site.part(&upload, 2, BODY).await,
    );
    let crc = digests(BODY, Some(Algorithm::Crc32)).checksum;

    for (parts, expected) in [
        (vec![], InvalidPartOrder),
        (vec![large, large], InvalidPartOrder),
        (vec![ChosenPart::new(3, large.md5, None)], InvalidPart(3)),
        (vec![ChosenPart::new(2, small.md5, None)], InvalidPart(2)),
        (vec![ChosenPart::new(2, large.md5, crc)], InvalidPart(2)),
    ] {
        assert_eq!(refusal(site.complete(&upload, &parts).await), expected);
    }
    let too_small = refusal(site.complete(&upload, &[small, large]).await);
    assert!(matches!(too_small, PartTooSmall(1, _)));
    for number in [0, 10_001] {
        assert_eq!(
            refusal(site.try_part(&upload, number, BODY).await),
            BadPartNumber
        );
    }
    for (name, id) in [
        ("other", upload.id()),
        ("a", "../x"),
        ("a", &"0".repeat(32)),
    ] {
        let found = site
            .objects
            .find_upload(&site.bucket, &site.key(name), id)
            .await;
        assert_eq!(refusal(found), NoSuchUpload);
    }

    site.objects.abort_upload(&upload).await.unwrap();
    assert_eq!(refusal(site.try_part(&upload, 3, BODY).await), NoSuchUpload);
    assert_eq!(
        refusal(site.complete(&upload, &[large]).await),
        NoSuchUpload
    );
    assert_eq!((site.count("parts").await, site.get("a").await), (0, None));
}

#[tokio::test]
async fn a_repeated_completion_gives_the_same_reply_and_brings_back_nothing() {
    let cluster = Cluster::of(3).in_process().proxies(2).start().await;
    let (one, other) = (Site::on(&cluster, 0).await, Site::on(&cluster, 1).await);
    let absent = only_if("if-none-match", "*");

    let upload = one.begin("finished").await;
    let parts = [
        one.part(&upload, 1, BODY).await,
        one.part(&upload, 2, b"!").await,
    ];
    let (first, twin) = tokio::join!(one.complete(&upload, &parts), one.complete(&upload, &parts));
    assert_eq!(first.as_ref().unwrap(), &twin.unwrap());
    one.delete("finished").await;
    assert_eq!(
        other.complete(&upload, &parts).await.unwrap(),
        first.unwrap()
    );
    assert_eq!(
        refusal(other.complete(&upload, &parts[..1]).await),
        NoSuchUpload
    );

    for name in ["deleted", "kept"] {
        let upload = one.begin(name).await;
        let parts = [one.part(&upload, 1, BODY).await];
        one.complete_halfway(&upload, &parts).await;
        if name == "kept" {
            other.complete_if(&upload, &parts, &absent).await.unwrap();
            continue;
        }
        one.delete(name).await;
        for _ in 0..2 {
            let again = other.complete_if(&upload, &parts, &absent).await;
            assert_eq!(refusal(again), Superseded);
        }
    }
    assert_eq!(one.names().await, ["kept"]);
    assert_eq!(one.count("parts").await, 1);
}

#[tokio::test]
async fn a_completion_that_stored_nothing_can_be_repeated_after_a_delete() {
    let cluster = Cluster::of(2).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    let upload = site.begin("a").await;
    let parts = [site.part(&upload, 1, BODY).await];
    let (key, id) = (upload.key(), upload.id());
    let prepare =
        (site.objects).prepare_completion(&site.bucket, key, id, &parts, Conditions::NONE);
    let completion = prepare.await.unwrap();
    // A late duplicate replaces the part. A single part is first read after the version is taken.
    site.part(&upload, 1, BODY).await;
    assert!(matches!(completion.run().await, Err(Error::NotStored(_))));
    site.delete("a").await;

    site.complete(&upload, &parts).await.unwrap();

    assert_eq!(site.get("a").await.unwrap(), BODY);
}

#[tokio::test]
async fn of_two_conditional_completions_one_wins_and_the_other_can_try_again() {
    let cluster = Cluster::of(3).in_process().proxies(2).start().await;
    let sites = [Site::on(&cluster, 0).await, Site::on(&cluster, 1).await];
    let (uploads, absent) = (
        [sites[0].begin("a").await, sites[1].begin("a").await],
        only_if("if-none-match", "*"),
    );
    let parts = [
        [sites[0].part(&uploads[0], 1, b"0").await],
        [sites[1].part(&uploads[1], 1, b"1").await],
    ];

    let complete = |at: usize| sites[at].complete_if(&uploads[at], &parts[at], &absent);
    let (won, lost, loser) = match tokio::join!(complete(0), complete(1)) {
        (Ok(won), Err(lost)) => (won, lost, 1),
        (Err(lost), Ok(won)) => (won, lost, 0),
        both => panic!("{both:?}"),
    };

    assert!(matches!(lost, Error::PreconditionFailed(_)), "{lost:?}");
    assert_eq!(sites[0].get("a").await.unwrap(), (1 - loser).to_string());
    let unchanged = only_if("if-match", &won.etag.to_string());
    let again = sites[loser].complete_if(&uploads[loser], &parts[loser], &unchanged);
    again.await.unwrap();
    assert_eq!(sites[0].get("a").await.unwrap(), loser.to_string());
}

#[tokio::test]
async fn uploads_are_listed_by_name_and_then_by_age() {
    let cluster = Cluster::of(2).in_process().start().await;
    let (site, mut ids) = (Site::on(&cluster, 0).await, Vec::new());
    for name in ["x", "x", "x-1", "x/1", "x/2", &"y".repeat(1024), "z"] {
        ids.push(site.begin(name).await.id().to_owned());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    let ended = site
        .objects
        .find_upload(&site.bucket, &site.key("z"), &ids[6])
        .await;
    site.objects.abort_upload(&ended.unwrap()).await.unwrap();
    let list = async |delimiter: &str, mut marker: (Vec<u8>, String)| {
        let mut listed = Vec::new();
        loop {
            let query = ListQuery::new(b"", delimiter.as_bytes(), &marker.0, 1);
            let page = site
                .objects
                .list_uploads(&site.bucket, query, &marker.1)
                .await
                .unwrap();
            listed.extend(page.uploads.iter().map(|it| it.id().to_owned()));
            listed.extend(
                page.prefixes
                    .into_iter()
                    .map(|it| String::from_utf8(it).unwrap()),
            );
            let Some(next) = page.next else { return listed };
            marker = next;
        }
    };

    // Every id has a 0 near its start, and no name has one.
    assert_eq!(list("0", Default::default()).await, ids[..6]);
    assert_eq!(
        list("/", Default::default()).await,
        [&ids[0], &ids[1], &ids[2], "x/", &ids[5]]
    );
    assert_eq!(list("", (b"x".into(), String::new())).await, ids[2..6]);
    assert_eq!(list("", (b"x".into(), ids[0].clone())).await, ids[1..6]);
}

#[tokio::test]
async fn a_copy_takes_one_version_whole_or_in_part_even_onto_itself() {
    let cluster = Cluster::of(3).in_process().start().await;
    let (site, body) = (Site::on(&cluster, 0).await, random(4, 600_000));
    let open = async |name| {
        let (key, caller) = (site.key(name), Caller::Operator);
        site.objects
            .open_copy_source(&caller, &site.bucket, &key)
            .await
    };
    let copy = async |source, name, algorithm| {
        let attributes = Attributes::default()
            .with_exact_content_type("new/type")
            .unwrap();
        let key = site.key(name);
        site.objects
            .copy(source, &key, attributes, algorithm, Conditions::NONE)
            .await
    };
    site.put("a", &body).await;
    let (old, expected) = (
        open("a").await.unwrap(),
        digests(&body, Some(Algorithm::Sha256)),
    );

    let made = copy(&old, "a", Some(Algorithm::Sha256)).await.unwrap();

    assert_eq!(
        (made.etag.md5, made.checksum),
        (expected.md5, expected.checksum.map(Into::into))
    );
    let new = open("a").await.unwrap();
    assert_eq!(new.metadata().content_type, "new/type");
    let twin = copy(&new, "twin", None).await.unwrap();
    assert_eq!((twin.etag, twin.checksum), (made.etag, made.checksum));
    assert!(site.get("twin").await.unwrap() == body);
    let replaced = copy(&old, "stale", None).await;
    assert!(matches!(replaced, Err(Error::NotStored(_))), "{replaced:?}");

    let (upload, mut parts) = (site.begin("cut").await, Vec::new());
    for (number, range) in [(1, 70_000..599_999), (2, 1..2)] {
        let source = open("a").await.unwrap().with_range(range).unwrap();
        let part = site
            .objects
            .copy_part(&upload, number, &source)
            .await
            .unwrap();
        parts.push(ChosenPart::new(number, Some(part.md5), None));
    }
    site.complete(&upload, &parts).await.unwrap();
    assert!(site.get("cut").await.unwrap() == [&body[70_000..599_999], &body[1..2]].concat());

    let past_the_end = open("a").await.unwrap().with_range(0..600_001);
    assert!(matches!(past_the_end, Err(Error::InvalidRange(600_000))));
    assert!(matches!(open("none").await, Err(Error::NoSuchObject)));
    let key = site.key("a");
    let private = site
        .objects
        .open_copy_source(&Caller::Anonymous, &site.bucket, &key)
        .await;
    assert!(matches!(private, Err(Error::AccessDenied(_))));
    assert_eq!(site.names().await, ["a", "cut", "twin"]);
}
