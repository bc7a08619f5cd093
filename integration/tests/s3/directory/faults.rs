//! Buckets while nodes, Redis or a proxy are away.

use thumbring_integration::REDIS;
use thumbring_ring::Namespace;
use tokio::time::sleep;

use super::*;

fn owners_of_file(cluster: &Cluster, bucket: &str) -> Vec<String> {
    let name = format!("/s3/buckets/{bucket}");
    cluster.placement().owners(&name)
}

#[tokio::test]
async fn a_proxy_that_restarts_without_the_owners_of_a_buckets_file_still_has_the_bucket() {
    let mut cluster = cluster(5, 1).await;
    let proxy = Proxy::with_s3(&cluster, 0);
    let media = proxy.create("ann", "media").await;
    let dead = owners_of_file(&cluster, "media");
    let names = (0..).map(|number| format!("media/{number}"));
    let is_apart = |name: &String| {
        let owners = cluster.placement().owners(name);
        owners.iter().all(|owner| !dead.contains(owner))
    };
    let [before, after] = names
        .filter(is_apart)
        .take(2)
        .collect::<Vec<_>>()
        .try_into()
        .unwrap();
    proxy.upload(&media, &before[6..], true).await.unwrap();
    sleep(LAG).await;
    drop(proxy);
    for id in &dead {
        cluster.kill(id);
        cluster.wait_for_state(id, "down").await;
    }

    let proxy = Proxy::with_s3(&cluster, 0);

    assert_eq!(proxy.bucket("media").await.unwrap().id, media.id);
    assert!(proxy.is_open(&before).await);
    proxy.upload(&media, &after[6..], false).await.unwrap();
    assert!(proxy.serves(&user("ann"), &after).await && !proxy.is_open(&after).await);
    assert_eq!(proxy.buckets_of(&user("ann")).await.unwrap().len(), 1);
    for name in [&before, &after] {
        proxy.delete(&key(name), Conditions::NONE).await.unwrap();
    }
    // The dead nodes may hold objects, so the bucket is not known to be empty.
    let delete = proxy.delete_bucket(&media).await;
    assert!(matches!(delete, Err(Error::Unlistable(_))), "{delete:?}");
}

#[tokio::test]
async fn a_proxy_that_was_off_serves_nothing_that_was_closed_meanwhile() {
    let cluster = cluster(3, 2).await;
    let [near, far] = [0, 1].map(|index| Proxy::with_s3(&cluster, index));
    let (media, gone) = (
        near.create("ann", "media").await,
        near.create("ann", "gone").await,
    );
    near.upload(&media, "a", false).await.unwrap();
    near.open(&media, Some("")).await;
    far.wait_until_open("media/a", true, LAG).await;
    sleep(LAG).await;
    drop(far);
    near.open(&media, None).await;
    near.delete_bucket(&gone).await.unwrap();

    let far = Proxy::with_s3(&cluster, 1);

    assert!(!far.is_open("media/a").await);
    assert_eq!(refusal(far.bucket("gone").await), BucketError::NotFound);
}

#[tokio::test]
async fn a_change_spreads_without_redis_and_with_a_node_dead() {
    let mut cluster = cluster(3, 2).await;
    let [near, far] = [0, 1].map(|index| Proxy::with_s3(&cluster, index));
    let media = near.create("ann", "media").await;
    near.upload(&media, "a", false).await.unwrap();
    let dead = owners_of_file(&cluster, "media").remove(0);
    cluster.kill(REDIS);
    cluster.kill(&dead);
    cluster.wait_for_state(&dead, "down").await;

    for prefix in [Some(""), None] {
        near.open(&media, prefix).await;
        far.wait_until_open("media/a", prefix.is_some(), 2 * LAG)
            .await;
    }
}

#[tokio::test]
async fn a_bucket_that_the_nodes_have_forgotten_comes_back_only_if_it_has_objects() {
    let cluster = cluster(2, 1).await;
    // What a proxy would have on disk, had the nodes lost these files or collected their tombstones.
    let file = |id: u8| {
        let text = format!(r#"{{"id":"{id:016x}","owner":"ann","created":1}}"#);
        serde_json::json!({ "stamp": "0000000000000001-00000001", "text": text })
    };
    let files = serde_json::json!({ "lost": file(1), "empty": file(2), "plain": file(3) });
    let saved = serde_json::json!({ "format": 1, "files": files }).to_string();
    cluster.put("plain/a", "meow").await;
    let mut record = thumbring_ring::Record::tombstone(Default::default(), 1);
    record.stamp.deleted = false;
    let (name, no_bytes) = (key("lost/a"), thumbring_protocol::client::Payload::EMPTY);
    let attributes = thumbring_ring::Attributes::new([(1, 1_u64.to_le_bytes())]).unwrap();
    let write = thumbring_cluster::Write::new(&name, record, &no_bytes).with_attributes(attributes);
    let view = cluster.view(0);
    view.write(write, Default::default()).await.unwrap();
    std::fs::write(cluster.folder_of("proxy0").join("buckets.json"), saved).unwrap();

    let proxy = Proxy::with_s3(&cluster, 0);

    proxy.bucket("lost").await.unwrap();
    let stored = Key::new(Namespace::Cluster, b"/s3/buckets/lost").unwrap();
    assert!(proxy.latest(&stored).await.unwrap().is_some());
    for name in ["empty", "plain"] {
        assert_eq!(refusal(proxy.bucket(name).await), BucketError::NotFound);
    }
    assert!(proxy.is_open("plain/a").await);
}

#[tokio::test]
async fn an_anonymous_write_stays_out_of_a_bucket_while_the_owners_of_the_marker_are_dead() {
    let mut cluster = cluster(5, 2).await;
    let dead = cluster.placement().owners("/s3/changed");
    let is_apart = |name: &String| {
        let owners = owners_of_file(&cluster, name);
        owners.iter().all(|owner| !dead.contains(owner))
    };
    let name = (0..)
        .map(|it| format!("media-{it}"))
        .find(is_apart)
        .unwrap();
    Proxy::with_s3(&cluster, 0).create("ann", &name).await;
    for id in &dead {
        cluster.kill(id);
        cluster.wait_for_state(id, "down").await;
    }
    let plain = Proxy::deaf(&cluster, 1, without_s3).await;

    let write = async |name: &str| {
        let (anyone, key) = (Caller::Anonymous, key(name));
        plain.check_plain_write(&anyone, Right::Write, &key).await
    };

    write("outside/a").await.unwrap();
    let refused = write(&format!("{name}/a")).await;
    assert!(matches!(refused, Err(Error::AccessDenied(_))));
}

#[tokio::test]
async fn a_plain_overwrite_keeps_its_bucket_while_the_owners_of_the_marker_are_dead() {
    let mut cluster = cluster(5, 2).await;
    let dead = cluster.placement().owners("/s3/changed");
    let is_apart = |name: &String| {
        let owners = cluster.placement().owners(name);
        owners.iter().all(|owner| !dead.contains(owner))
    };
    let mut names = (0..).map(|number| format!("vault/{number}"));
    let name = names.find(is_apart).unwrap();
    let s3 = Proxy::start(&cluster, 0, |it| bind(it, "vault", "vault/", false));
    s3.upload_plain(&name).await;
    sleep(LAG).await;
    for id in &dead {
        cluster.kill(id);
        cluster.wait_for_state(id, "down").await;
    }
    let plain = Proxy::deaf(&cluster, 1, without_s3).await;

    plain.upload_plain(&name).await;

    assert!(!plain.is_open(&name).await);
}
