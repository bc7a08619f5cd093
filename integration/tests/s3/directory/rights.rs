//! Who may do what in a bucket, and what a proxy that does not know the bucket allows.

use thumbring_objects::{Action, Rule};

use super::*;

#[tokio::test]
async fn each_action_needs_its_own_right_in_the_bucket_that_governs_the_key() {
    let cluster = cluster(2, 1).await;
    let proxy = Proxy::start(&cluster, 0, |settings| bind(settings, "all", "", true));
    let (all, media) = (
        proxy.bucket("all").await.unwrap(),
        proxy.create("ann", "media").await,
    );
    let inside = key("media/in/a");
    let allowed = |caller: &Caller, bucket: &Bucket| {
        let actions = [
            ('r', Action::Read(&inside)),
            ('w', Action::Write(&inside)),
            ('d', Action::Delete(&inside)),
            ('p', Action::Publish(&inside)),
            ('l', Action::List(b"in/")),
            ('L', Action::List(b"")),
            ('i', Action::Inspect),
            ('c', Action::Configure),
        ];
        let allowed = |&(letter, action)| proxy.check(caller, bucket, action).ok().map(|()| letter);
        actions.iter().filter_map(allowed).collect::<String>()
    };
    let given = |prefix, rights| Caller::Credential(credential("app", &[(prefix, rights)]));

    assert_eq!(allowed(&user("ann"), &media), "rwdplLic");
    assert_eq!(allowed(&given("", &Right::ALL), &media), "rwdplLic");
    assert_eq!(allowed(&given("media/in/", &Right::ALL), &media), "rwdpli");
    assert_eq!(allowed(&given("media/", &[Right::Write]), &media), "wi");
    assert_eq!(allowed(&given("media/", &[Right::List]), &media), "lLi");
    for stranger in [user("bob"), given("other/", &Right::ALL), Caller::Anonymous] {
        assert_eq!(allowed(&stranger, &media), "");
    }
    assert_eq!(allowed(&Caller::Anonymous, &all), "");
    // The root bucket does not reach the keys of a bucket inside it.
    assert_eq!(allowed(&given("", &Right::ALL), &all), "lLic");
    let through_root = proxy.upload(&all, "media/in/a", true).await;
    assert!(matches!(through_root, Err(Error::AccessDenied(_))));

    let acl = BucketSetting::Acl { is_public: true };
    proxy.configure_bucket(&media, acl).await.unwrap();
    proxy.upload(&media, "a", false).await.unwrap();
    let media = proxy.bucket("media").await.unwrap();
    assert_eq!(allowed(&Caller::Anonymous, &media), "lLi");
    assert!(!proxy.is_open("media/a").await);
}

#[tokio::test]
async fn a_private_prefix_wins_over_a_public_bucket_on_every_listener() {
    let cluster = cluster(2, 1).await;
    let proxy = Proxy::with_s3(&cluster, 0);
    let media = proxy
        .create_bucket(&user("ann"), "media", true)
        .await
        .unwrap();
    proxy.upload(&media, "own/a", true).await.unwrap();
    let mut settings = Settings::clone(&proxy.settings());
    let private = Rule {
        private: true,
        ..Rule::default()
    };
    settings.access.paths.insert(b"media/own/".into(), private);
    proxy.reload(Arc::new(settings));

    let read = async |caller| {
        proxy
            .get_from(&caller, &media, &key("media/own/a"), None)
            .await
    };
    assert!(read(user("ann")).await.unwrap().object.is_some());
    for stranger in [Caller::Anonymous, user("bob")] {
        assert!(matches!(read(stranger).await, Err(Error::AccessDenied(_))));
    }
    let lists = |prefix| {
        proxy
            .check(&Caller::Anonymous, &media, Action::List(prefix))
            .is_ok()
    };
    assert!(lists(b"other/") && !lists(b"") && !lists(b"own/a"));
}

#[tokio::test]
async fn a_proxy_with_an_old_config_or_no_s3_section_exposes_nothing() {
    let cluster = cluster(2, 3).await;
    let new = Proxy::start(&cluster, 0, |settings| {
        bind(settings, "all", "", true);
        bind(settings, "vault", "vault/", false);
    });
    let old = Proxy::deaf(&cluster, 1, |settings| bind(settings, "all", "", true)).await;
    let plain = Proxy::deaf(&cluster, 2, without_s3).await;
    let (vault, media) = (
        new.bucket("vault").await.unwrap(),
        new.create("ann", "media").await,
    );
    new.upload(&vault, "a", false).await.unwrap();
    new.upload(&media, "a", false).await.unwrap();
    new.upload(&media, "shown", true).await.unwrap();
    new.upload_plain("vault/plain").await;
    new.upload_plain("plain").await;

    for proxy in [&old, &plain] {
        for name in ["vault/a", "vault/plain", "media/a"] {
            assert!(!proxy.is_open(name).await, "{name}");
            assert!(proxy.serves(&Caller::Operator, name).await);
        }
        assert!(proxy.is_open("plain").await);
    }
    assert!(old.is_open("media/shown").await && !plain.is_open("media/shown").await);
}

#[tokio::test]
async fn a_plain_write_through_a_proxy_that_does_not_know_the_bucket_stays_private() {
    let cluster = cluster(2, 3).await;
    let s3 = Proxy::start(&cluster, 0, |it| bind(it, "vault", "vault/", false));
    let writer = Proxy::deaf(&cluster, 1, without_s3).await;
    let reader = Proxy::deaf(&cluster, 2, without_s3).await;
    let vault = s3.bucket("vault").await.unwrap();
    s3.upload(&vault, "a", false).await.unwrap();
    s3.create("ann", "media").await;

    for name in ["media/new", "vault/a"] {
        for right in [Right::Write, Right::Delete] {
            let anonymous = writer
                .check_plain_write(&Caller::Anonymous, right, &key(name))
                .await;
            assert!(matches!(anonymous, Err(Error::AccessDenied(_))), "{name}");
        }
        writer.upload_plain(name).await;
        for proxy in [&reader, &writer, &s3] {
            assert!(!proxy.is_open(name).await, "{name}");
        }
    }
    assert!(s3.serves(&user("ann"), "media/new").await);
    let outside = key("outside/a");
    let anonymous = writer.check_plain_write(&Caller::Anonymous, Right::Write, &outside);
    anonymous.await.unwrap();
    writer.upload_plain("outside/a").await;
    assert!(reader.is_open("outside/a").await);
}

#[tokio::test]
async fn a_file_from_before_its_bucket_takes_an_acl_and_keeps_its_etag() {
    let cluster = cluster(2, 2).await;
    cluster.put("old/a", "meow").await;
    let [near, far] =
        [0, 1].map(|at| Proxy::start(&cluster, at, |it| bind(it, "old", "old/", false)));
    let (bucket, name) = (near.bucket("old").await.unwrap(), key("old/a"));
    let before = near.latest(&name).await.unwrap().unwrap();
    assert!(!far.is_open("old/a").await);

    for is_public in [true, false] {
        let change = near.revise(&bucket, &name, |it| it.is_public = is_public);
        change.await.unwrap();
        assert_eq!(near.is_open("old/a").await, is_public);
        far.wait_until_open("old/a", is_public, LAG).await;
        let after = far.latest(&name).await.unwrap().unwrap();
        assert_eq!(
            (&after.etag, &after.modified),
            (&before.etag, &before.modified)
        );
    }

    // Two changes that race both take effect.
    let tag =
        |text: &'static str| move |it: &mut Properties| it.tags.push((text.into(), "".into()));
    let (one, two) = tokio::join!(
        near.revise(&bucket, &name, tag("near")),
        far.revise(&bucket, &name, tag("far")),
    );
    one.and(two).unwrap();
    let after = near.latest(&name).await.unwrap().unwrap();
    assert_eq!(after.properties.unwrap().tags.len(), 2);

    near.delete(&name, Conditions::NONE).await.unwrap();
    let change = far.revise(&bucket, &name, |it| it.is_public = true).await;
    assert!(matches!(change, Err(Error::NoSuchObject)));
}

#[tokio::test]
async fn there_is_no_marker_until_the_first_bucket_and_no_write_slips_into_that_one() {
    let cluster = cluster(2, 2).await;
    let s3 = Proxy::with_s3(&cluster, 0);
    let plain = Proxy::deaf(&cluster, 1, without_s3).await;
    let marker = Key::new(thumbring_ring::Namespace::Cluster, b"/s3/changed").unwrap();
    assert!(s3.buckets_of(&user("ann")).await.unwrap().is_empty());
    assert!(s3.latest(&marker).await.unwrap().is_none());
    // This proxy has just seen that there are no buckets.
    plain.upload_plain("outside").await;

    s3.create("ann", "media").await;
    plain.upload_plain("media/a").await;

    assert!(!plain.is_open("media/a").await);
}
