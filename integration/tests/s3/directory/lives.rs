//! Creating and deleting buckets, and using a name again.

use thumbring_objects::Rule;
use tokio::time::sleep;

use super::*;

#[tokio::test]
async fn a_new_bucket_is_found_at_once_and_its_settings_follow() {
    let cluster = cluster(3, 2).await;
    let [near, far] = [0, 1].map(|index| Proxy::with_s3(&cluster, index));
    assert_eq!(refusal(far.bucket("media").await), BucketError::NotFound);

    let media = near.create("ann", "media").await;
    near.upload(&media, "shown", true).await.unwrap();
    assert!(far.is_open("media/shown").await);
    assert_eq!(far.bucket("media").await.unwrap().id, media.id);

    near.upload(&media, "open/a", false).await.unwrap();
    for prefix in [Some("open/"), None, Some(""), Some("other/")] {
        let is_open = matches!(prefix, Some("open/" | ""));
        near.open(&media, prefix).await;
        assert_eq!(near.is_open("media/open/a").await, is_open);
        far.wait_until_open("media/open/a", is_open, LAG).await;
    }

    let rules = BucketSetting::Cors(Some("<rules/>".into()));
    far.configure_bucket(&media, rules).await.unwrap();
    near.create("bob", "other").await;
    let listed = near.buckets_of(&user("ann")).await.unwrap();
    let [media] = &listed[..] else {
        panic!("{listed:?}");
    };
    assert_eq!(media.cors.as_ref().unwrap().text, "<rules/>");
    assert_eq!(media.policy.as_ref().unwrap().public_prefixes, ["other/"]);
}

#[tokio::test]
async fn a_prefix_that_has_another_use_cannot_become_a_bucket() {
    let cluster = cluster(2, 1).await;
    let proxy = Proxy::start(&cluster, 0, |settings| {
        bind(settings, "bound", "deep/down/", false);
        settings.s3.as_mut().unwrap().max_buckets = 2;
        let access = &mut settings.access;
        access.paths.insert(b"ruled/a/".into(), Rule::default());
        let app = credential("app", &[("promised/", &[Right::Write])]);
        access.credentials.insert(app.id.clone(), app);
    });
    proxy.upload_plain("used/a").await;
    let create = async |caller: &Caller, name: &str| proxy.create_bucket(caller, name, false).await;
    let (ann, bob) = (user("ann"), user("bob"));

    for (name, cause) in [
        ("used", "files under"),
        ("ruled", "`paths`"),
        ("deep", "is bound"),
        ("promised", "`allow`"),
    ] {
        let refusal = refusal(create(&ann, name).await).to_string();
        assert!(refusal.contains(cause), "{name}: {refusal}");
    }
    assert_eq!(refusal(create(&ann, "bound").await), BucketError::Taken);
    assert_eq!(refusal(create(&ann, "a/b").await), BucketError::BadName);
    let mut weak = Credential::clone(&credential("weak", &[]));
    weak.create_buckets = false;
    for caller in [Caller::Anonymous, Caller::Credential(weak.into())] {
        let denied = create(&caller, "free").await;
        assert!(matches!(denied, Err(Error::AccessDenied(_))));
    }

    create(&ann, "use").await.unwrap();
    assert_eq!(
        refusal(create(&ann, "use").await),
        BucketError::AlreadyOwned
    );
    assert_eq!(refusal(create(&bob, "use").await), BucketError::Taken);
    // Whoever reads all of the prefix anyway gains nothing by owning it.
    let admin = Caller::Credential(credential("admin", &[("", &[Right::Read])]));
    create(&admin, "promised").await.unwrap();
    assert_eq!(refusal(create(&bob, "more").await), BucketError::TooMany(2));
}

#[tokio::test]
async fn of_two_who_create_one_name_at_once_only_one_succeeds() {
    let cluster = cluster(3, 2).await;
    let [one, two] = [0, 1].map(|index| Proxy::with_s3(&cluster, index));
    let (ann, bob) = (user("ann"), user("bob"));
    for round in 0..5 {
        let name = format!("race-{round}");
        let (winner, loser) = match tokio::join!(
            one.create_bucket(&ann, &name, true),
            two.create_bucket(&bob, &name, false),
        ) {
            (Ok(winner), loser) | (loser, Ok(winner)) => (winner, loser),
            both => panic!("{both:?}"),
        };
        assert_eq!(refusal(loser), BucketError::Taken);
        for proxy in [&one, &two] {
            let found = proxy.bucket(&name).await.unwrap();
            assert_eq!(found.id, winner.id);
            assert_eq!(found.has_public_acl, found.owner.as_deref() == Some("ann"));
        }
    }
}

#[tokio::test]
async fn an_upload_and_a_delete_of_its_bucket_never_both_succeed() {
    let cluster = cluster(3, 2).await;
    let deleter = Proxy::with_s3(&cluster, 0);
    let far = Proxy::deaf(&cluster, 1, |_| {}).await;
    let (mut kept, mut deleted) = (0, 0);
    // The delete marks the bucket at once, and lists it 100 ms later.
    let moments = [0, 50, 99, 100, 101, 102, 300].into_iter();
    let moments = moments.flat_map(|millis| [0, 3, 10, 25, 60].map(|turns| (millis, turns)));
    for (round, (millis, turns)) in moments.enumerate() {
        let name = format!("race-{round}");
        let bucket = deleter.create("ann", &name).await;
        let uploader = if round % 3 == 0 { &deleter } else { &far };
        uploader.bucket(&name).await.unwrap();
        // From here on, the uploader relies on having seen the bucket.
        let first = bucket.key(b"first").unwrap();
        uploader.delete(&first, Conditions::NONE).await.unwrap();
        let upload = async {
            sleep(Duration::from_millis(millis)).await;
            for _ in 0..turns {
                tokio::task::yield_now().await;
            }
            uploader.upload(&bucket, "a", true).await
        };

        match tokio::join!(upload, deleter.delete_bucket(&bucket)) {
            (Ok(_), delete) => {
                let refusal = refusal(delete);
                assert!(matches!(
                    refusal,
                    BucketError::NotEmpty | BucketError::Changed
                ));
                assert!(deleter.reload_bucket(&bucket).await.unwrap().is_some());
                assert!(deleter.is_open(&format!("{name}/a")).await);
                kept += 1;
            }
            (upload, Ok(())) => {
                assert_eq!(refusal(upload), BucketError::NotFound);
                // This would be refused if the upload had left its object behind.
                deleter.create("bob", &name).await;
                deleted += 1;
            }
            neither => panic!("{neither:?}"),
        }
    }
    assert!(kept > 0 && deleted > 0, "{kept} kept, {deleted} deleted");
}

#[tokio::test]
async fn a_delete_that_stops_halfway_leaves_a_bucket_that_works() {
    let cluster = cluster(2, 1).await;
    let proxy = Proxy::with_s3(&cluster, 0);
    let media = proxy.create("ann", "media").await;
    let halfway = tokio::time::timeout(Duration::from_millis(50), proxy.delete_bucket(&media));
    assert!(halfway.await.is_err());

    proxy.upload(&media, "a", true).await.unwrap();
    assert!(proxy.is_open("media/a").await);
    assert_eq!(
        refusal(proxy.delete_bucket(&media).await),
        BucketError::NotEmpty
    );
    let emptied = proxy.delete(&key("media/a"), Conditions::NONE).await;
    assert!(emptied.unwrap().existed);
    proxy.delete_bucket(&media).await.unwrap();
    assert_eq!(refusal(proxy.bucket("media").await), BucketError::NotFound);
}

#[tokio::test]
async fn a_name_that_is_used_again_exposes_nothing_even_through_an_outdated_proxy() {
    let cluster = cluster(3, 4).await;
    let current = Proxy::with_s3(&cluster, 0);
    let old = current.create("ann", "media").await;
    current.open(&old, Some("")).await;
    let reader = Proxy::deaf(&cluster, 1, |_| {}).await;
    let writer = Proxy::deaf(&cluster, 2, |_| {}).await;
    let remover = Proxy::deaf(&cluster, 3, |_| {}).await;

    current.delete_bucket(&old).await.unwrap();
    let new = current.create("bob", "media").await;
    current.upload(&new, "a", false).await.unwrap();
    for outdated in [&reader, &writer, &remover] {
        assert_eq!(outdated.bucket("media").await.unwrap().id, old.id);
    }

    assert!(new.policy.is_none() && !current.is_open("media/a").await);
    assert!(!reader.serves(&user("ann"), "media/a").await);
    assert!(!reader.is_open("media/a").await);
    let overwrite = writer.upload(&old, "a", true).await;
    assert_eq!(refusal(overwrite), BucketError::NotFound);
    let delete = remover.delete(&key("media/a"), Conditions::NONE).await;
    assert_eq!(refusal(delete), BucketError::Changed);
    let change = writer.configure_bucket(&old, BucketSetting::Acl { is_public: true });
    assert_eq!(refusal(change.await), BucketError::NotFound);
    assert_eq!(
        refusal(writer.delete_bucket(&old).await),
        BucketError::NotEmpty
    );
    assert!(current.serves(&user("bob"), "media/a").await);
}

#[tokio::test]
async fn buckets_wait_for_format_2_and_plain_files_do_not() {
    let cluster = Cluster::of(2).in_format_1().in_process().start().await;
    let proxy = Proxy::start(&cluster, 0, |it| bind(it, "bound", "bound/", false));
    let created = proxy.create_bucket(&user("ann"), "media", false).await;
    for refused in [created, proxy.bucket("bound").await] {
        let text = refused.unwrap_err().to_string();
        assert!(text.contains("run `thumbring ring upgrade`"), "{text}");
    }
    proxy.upload_plain("bound/a").await;
    proxy.upload_plain("a").await;
    assert!(proxy.is_open("a").await && !proxy.is_open("bound/a").await);

    cluster.upgrade().await;
    proxy.create("ann", "media").await;
}
