//! A listing is complete or else an error, whatever happens to the nodes and the ring.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use thumbring_integration::{Cluster, Status};
use thumbring_objects::{Caller, Error, ListQuery};

use super::Site;

type Model = BTreeSet<String>;

async fn churn(site: &Site, model: &mut Model, rng: &mut Rng, writes: usize) {
    for _ in 0..writes {
        let letters = (0..rng.usize(1..=5)).map(|_| ['a', 'b', '/', '.'][rng.usize(..4)]);
        let name: String = letters.collect();
        match model.range(name.clone()..).next().cloned() {
            Some(old) if rng.u8(..3) == 0 => {
                site.delete(&old).await;
                model.remove(&old);
            }
            _ => {
                site.put(&name, &name).await;
                model.insert(name);
            }
        }
    }
}

/// Lists by a random query, with each page from the next proxy.
async fn assert_lists(sites: &[Site], model: &Model, rng: &mut Rng) {
    let prefix = ["", "", "a", "a/", "/"][rng.usize(..5)];
    let (delimiter, max) = (["", "/", "b/", "."][rng.usize(..4)], rng.usize(3..40));
    let shorten = |name: &String| {
        let rest = name.strip_prefix(prefix)?;
        let at = rest.find(delimiter).filter(|_| !delimiter.is_empty());
        Some(name[..prefix.len() + at.map_or(rest.len(), |at| at + delimiter.len())].to_owned())
    };
    let expected: Model = model.iter().filter_map(shorten).collect();

    let (mut listed, mut after) = (Vec::new(), Vec::new());
    for site in sites.iter().cycle() {
        let query = ListQuery::new(prefix.as_bytes(), delimiter.as_bytes(), &after, max);
        let (names, next) = site.page(query).await.unwrap();
        listed.extend(names);
        let Some(next) = next else { break };
        after = next;
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert_eq!(
        listed,
        Vec::from_iter(expected),
        "{prefix:?} {delimiter:?} {max}"
    );
}

#[tokio::test]
async fn pages_are_complete_with_one_node_dead_or_behind_and_fail_with_two_dead() {
    let mut cluster = Cluster::of(3).in_process().start().await;
    let (sites, rng) = ([Site::on(&cluster, 0).await], &mut Rng::with_seed(1));
    let mut model = Model::new();
    churn(&sites[0], &mut model, rng, 150).await;

    cluster.kill("a");
    churn(&sites[0], &mut model, rng, 100).await;
    for _ in 0..5 {
        assert_lists(&sites, &model, rng).await;
    }
    // It comes back with files that were deleted, and without the new ones.
    cluster.spawn("a", &[]);
    for _ in 0..10 {
        assert_lists(&sites, &model, rng).await;
    }

    cluster.kill("b");
    cluster.kill("c");
    let refused = sites[0].page(ListQuery::new(b"a", b"", b"", 1)).await;
    assert!(matches!(refused, Err(Error::Unlistable(_))), "{refused:?}");
}

#[tokio::test]
async fn a_token_works_on_any_proxy_throughout_a_ring_change() {
    let cluster = Cluster::of(3)
        .in_process()
        .spares(1)
        .proxies(2)
        .start()
        .await;
    let sites = [Site::on(&cluster, 0).await, Site::on(&cluster, 1).await];
    let (mut model, rng) = (Model::new(), &mut Rng::with_seed(2));
    churn(&sites[0], &mut model, rng, 300).await;

    cluster.admin(0).pace(10).await;
    let ring = cluster.ring_yaml(&["a", "c", "d"], "");
    let (epoch, mut phases) = (cluster.admin(0).apply(&ring).await, BTreeSet::new());
    let has_ended = |status: &Status| status.ring.epoch > epoch && status.ring.phase == "stable";
    for round in 0.. {
        let status = cluster.status().await;
        phases.insert(status.ring.phase.clone());
        assert_lists(&sites, &model, rng).await;
        if has_ended(&status) {
            break;
        }
        assert!(round < 1000, "the change does not end");
        churn(&sites[round % 2], &mut model, rng, 2).await;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    assert_eq!(Vec::from_iter(phases), ["cleaning", "migrating", "stable"]);
}

#[tokio::test]
async fn an_item_says_what_a_read_says_and_a_nested_bucket_is_left_out() {
    let cluster = Cluster::of(3).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    let long = "x".repeat(1024);
    for name in ["a", "in/ner/1", "in/ner/2/3", &long] {
        site.put(name, name).await;
    }
    cluster.put("b/plain", "no MD5").await;

    let query = ListQuery::new(b"", b"/", b"", 1000);
    assert_eq!(site.page(query).await.unwrap().0, ["a", "plain", &long]);
    for listed in site
        .objects
        .list_page(&site.bucket, query)
        .await
        .unwrap()
        .objects
    {
        let key = site.bucket.key(listed.name()).unwrap();
        let read = site.objects.get_as(&Caller::Operator, &key, None).await;
        let read = read.unwrap().object.unwrap().metadata().clone();
        assert_eq!(read.etag.unwrap(), listed.etag());
        assert_eq!(read.length, Some(listed.size()));
        assert_eq!(read.modified.unwrap().0, listed.modified());
    }

    site.put("in/z", "after the nested bucket").await;
    assert_eq!(
        site.page(query).await.unwrap().0,
        ["a", "in/", "plain", &long]
    );
    assert_eq!(site.names().await, ["a", "in/z", "plain", &long]);
    let too_long = ListQuery::new(&[b'x'; 2000], b"", b"", 1000);
    assert_eq!(site.page(too_long).await.unwrap(), (vec![], None));
}

#[tokio::test]
async fn a_page_that_a_lost_object_belongs_in_fails_until_the_loss_is_dealt_with() {
    let cluster = Cluster::of(2).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    for name in ["a", "lost/1", "lost/2", "z"] {
        site.put(name, [b'x'; 500]).await;
    }
    for name in ["lost/1", "lost/2"] {
        for node in ["a", "b"] {
            assert!(cluster.disk(node).damage_body(&format!("b/{name}"), 50));
        }
        assert!(site.view.read(&site.key(name), Some(0..500)).await.is_err());
    }
    tokio::time::sleep(Duration::from_secs(10)).await;
    let list = async |delimiter: &[u8], after: &[u8], max| {
        let page = site.page(ListQuery::new(b"", delimiter, after, max)).await;
        page.map(|it| it.0.join(" ")).map_err(|it| it.to_string())
    };

    assert!(
        list(b"", b"", 9)
            .await
            .unwrap_err()
            .contains("lost/1 is lost")
    );
    assert_eq!(list(b"", b"", 1).await.unwrap(), "a");
    assert_eq!(list(b"", b"m", 9).await.unwrap(), "z");
    assert_eq!(list(b"/", b"", 9).await.unwrap(), "a lost/ z");
    site.put("lost/1", "again").await;
    assert!(
        list(b"", b"", 9)
            .await
            .unwrap_err()
            .contains("lost/2 is lost")
    );
    site.view.acknowledge_losses().await.unwrap();
    assert_eq!(list(b"", b"", 9).await.unwrap(), "a lost/1 z");
}

#[tokio::test]
async fn every_page_fails_after_both_disks_are_lost_until_that_is_acknowledged() {
    let mut cluster = Cluster::of(2).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    site.put("a", "gone").await;
    cluster.wait_until_disks_are_recorded().await;
    for node in ["a", "b"] {
        cluster.kill(node);
        cluster.disk(node).wipe();
    }
    for node in ["a", "b"] {
        cluster.restart_with(node, &["--replace-disk"]).await;
    }
    let is_reported = |status: &Status| !status.losses.is_empty();
    cluster
        .wait_for_status("the loss is reported", is_reported)
        .await;

    let refused = site.page(ListQuery::new(b"", b"", b"", 9)).await;

    assert!(
        refused
            .unwrap_err()
            .to_string()
            .contains("acknowledge-loss")
    );
    site.view.acknowledge_losses().await.unwrap();
    assert_eq!(site.names().await, [""; 0]);
}
