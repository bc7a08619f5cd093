//! Expiry deletes what the rules say and nothing else, and abandoned uploads give back their space.

use std::time::Duration;

use bytes::Bytes;
use thumbring_cluster::{Durability, Found, Write};
use thumbring_integration::Cluster;
use thumbring_objects::{Attributes, BucketSetting, Conditions, Spooled};
use thumbring_protocol::client::Payload;
use thumbring_ring::{Key, Namespace, Record, Version};
use tokio::time::sleep;

use super::{IDLE, Site};

const DAY_MILLIS: u64 = 86_400_000;

fn rule(prefix: &str, status: &str, action: &str) -> String {
    format!("<Rule><Prefix>{prefix}</Prefix><Status>{status}</Status>{action}</Rule>")
}

fn expire(days: u32) -> String {
    format!("<Expiration><Days>{days}</Days></Expiration>")
}

impl Site {
    /// Stores an empty file as it would have been stored that long ago.
    async fn put_aged(&self, name: &str, days: u64) {
        let modified = self.view.clock().now_millis() - days * DAY_MILLIS;
        self.put_at(name, modified, modified * 1000).await;
    }

    async fn put_at(&self, name: &str, modified: u64, clock: u64) {
        let proxy = 1;
        let mut record = Record::tombstone(Version { clock, proxy }, modified);
        record.stamp.deleted = false;
        let (key, no_bytes) = (self.key(name), Payload::EMPTY);
        let write = Write::new(&key, record, &no_bytes);
        self.view
            .write_as_stamped(write, Durability::default())
            .await
            .unwrap();
    }

    async fn set_rules(&self, rules: &[String]) {
        let xml = format!(
            "<LifecycleConfiguration>{}</LifecycleConfiguration>",
            rules.concat()
        );
        let setting = BucketSetting::Lifecycle((!rules.is_empty()).then_some(xml));
        self.objects
            .configure_bucket(&self.bucket, setting)
            .await
            .unwrap();
    }

    async fn learn_rules(&self) {
        self.objects.reload_bucket(&self.bucket).await.unwrap();
    }
}

#[tokio::test]
async fn two_proxies_expire_by_age_and_prefix_and_a_node_that_was_away_follows() {
    let mut cluster = Cluster::of(3).in_process().proxies(2).start().await;
    let (one, other) = (Site::on(&cluster, 0).await, Site::on(&cluster, 1).await);
    let doomed: Vec<_> = (0..40).map(|number| format!("in/{number}")).collect();
    for name in doomed
        .iter()
        .map(String::as_str)
        .chain(["in/ner/a", "off/a", "out"])
    {
        one.put_aged(name, 5).await;
    }
    one.put_aged("in/young", 3).await;
    one.put_aged("in/tmp/a", 3).await;
    one.put_at("in/of-origin", 1000, 0).await;
    let mut imported = Attributes::default();
    imported.modified = Some(1000);
    let (key, body) = (one.key("in/imported"), Spooled::from(Bytes::new()));
    one.objects
        .put(&key, &body, imported, Conditions::NONE)
        .await
        .unwrap();
    let rules = [
        rule("in/", "Enabled", &expire(3)),
        rule("in/tmp/", "Enabled", &expire(1)),
        rule("off/", "Disabled", &expire(1)),
    ];
    one.set_rules(&rules).await;
    other.learn_rules().await;
    cluster.kill("a");
    cluster.wait_for_state("a", "down").await;

    tokio::join!(one.objects.sweep(), other.objects.sweep());

    assert_eq!(
        one.names().await,
        ["in/imported", "in/of-origin", "in/young", "off/a", "out"]
    );
    assert!(one.get("in/ner/a").await.is_some());
    cluster.restart("a").await;
    cluster.wait_until_caught_up().await;
    let holds = |name: &String| cluster.disk("a").holds(&format!("b/{name}"), b"");
    assert!(!doomed.iter().any(holds));
}

#[tokio::test]
async fn a_sweep_spares_what_is_uploaded_after_its_listing() {
    let cluster = Cluster::of(3).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    for number in 100..200 {
        site.put_aged(&number.to_string(), 9).await;
    }
    site.set_rules(&[rule("", "Enabled", &expire(1))]).await;

    tokio::join!(site.objects.sweep(), async {
        let exists = async |name| {
            matches!(
                site.view.read(&site.key(name), None).await,
                Ok(Found::File(_))
            )
        };
        while exists("100").await {
            sleep(Duration::from_millis(1)).await;
        }
        assert!(exists("199").await);
        site.put("199", "new").await;
    });

    assert_eq!(site.names().await, ["199"]);
}

#[tokio::test]
async fn a_rule_that_another_proxy_has_removed_deletes_nothing() {
    let cluster = Cluster::of(3).in_process().proxies(2).start().await;
    let (one, other) = (Site::on(&cluster, 0).await, Site::on(&cluster, 1).await);
    one.put_aged("a", 9).await;
    one.set_rules(&[rule("", "Enabled", &expire(1))]).await;
    other.set_rules(&[]).await;
    assert!(
        one.objects
            .bucket_list()
            .named("b")
            .unwrap()
            .lifecycle
            .is_some()
    );

    one.objects.sweep().await;

    assert_eq!(one.names().await, ["a"]);
}

#[tokio::test]
async fn clocks_that_run_ahead_delete_nothing_while_one_node_knows_better() {
    let builder = Cluster::of(3).in_process().clock("proxy0", "+40d");
    let cluster = builder.clock("a", "+40d").clock("b", "+40d").start().await;
    let site = Site::on(&cluster, 0).await;
    sleep(Duration::from_secs(1)).await;
    let ahead = site.view.clock().now_millis() - site.view.agreed_millis().unwrap();
    site.put_aged("young", ahead.div_ceil(DAY_MILLIS)).await;
    site.put_aged("old", 60).await;
    site.set_rules(&[rule("", "Enabled", &expire(7))]).await;

    site.objects.sweep().await;

    assert_eq!(site.names().await, ["young"]);
}

#[tokio::test]
async fn an_idle_upload_is_aborted_and_an_active_one_keeps_its_oldest_part() {
    let cluster = Cluster::of(3).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    let (idle, active) = (site.begin("idle").await, site.begin("active").await);
    let unused = [site.part(&idle, 1, b"left behind").await];
    let first = site.part(&active, 1, b"the first part, ").await;
    sleep(IDLE * 3 / 4).await;
    let second = site.part(&active, 2, b"and the last").await;
    sleep(IDLE / 2).await;

    site.objects.sweep().await;

    assert_eq!(
        (site.count("parts").await, site.count("pending").await),
        (2, 1)
    );
    assert!(site.complete(&idle, &unused).await.is_err());
    site.complete(&active, &[first, second]).await.unwrap();
    assert_eq!(
        site.get("active").await.unwrap(),
        "the first part, and the last"
    );
}

#[tokio::test]
async fn a_rule_aborts_old_uploads_under_its_prefix_and_a_sweep_finishes_a_clean_up() {
    let cluster = Cluster::of(3).in_process().start().await;
    let site = Site::on(&cluster, 0).await;
    let old = site.view.clock().now_millis() - 4 * DAY_MILLIS;
    for (name, field, value) in [
        ("tmp/old", "initiated", old.into()),
        ("tmp/new", "state", "open".into()),
        ("old", "initiated", old.into()),
        ("crashed", "state", serde_json::Value::from("aborted")),
    ] {
        let upload = site.begin(name).await;
        site.part(&upload, 1, b"part").await;
        let key = Key::new(
            Namespace::Cluster,
            format!("/s3/uploads/{}", upload.id()).as_bytes(),
        );
        let key = key.unwrap();
        let lookup = site.objects.get(&key, Some(0..u64::MAX)).await.unwrap();
        let text = lookup.object.unwrap().read_whole().await.unwrap();
        let mut file: serde_json::Value = serde_json::from_slice(&text).unwrap();
        file[field] = value;
        let body = Spooled::from(Bytes::from(file.to_string()));
        site.objects
            .put(&key, &body, Attributes::default(), Conditions::NONE)
            .await
            .unwrap();
    }
    let abort = "<AbortIncompleteMultipartUpload><DaysAfterInitiation>2</DaysAfterInitiation>\
                 </AbortIncompleteMultipartUpload>";
    site.set_rules(&[rule("tmp/", "Enabled", abort)]).await;

    site.objects.sweep().await;

    let query = thumbring_objects::ListQuery::new(b"", b"", b"", 9);
    let page = site
        .objects
        .list_uploads(&site.bucket, query, "")
        .await
        .unwrap();
    let keys: Vec<_> = page.uploads.iter().map(|it| it.key().clone()).collect();
    assert_eq!(keys, [site.key("old"), site.key("tmp/new")]);
    assert_eq!(
        (site.count("parts").await, site.count("pending").await),
        (2, 2)
    );
}
