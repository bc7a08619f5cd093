use thumbring_config::Size;
use thumbring_objects::{Attributes, Conditions, Error};

use crate::support::{key, objects, settings};

#[tokio::test]
async fn a_body_counts_against_the_budget_until_it_is_dropped() {
    let (objects, _) = objects(settings());
    let mut spool = objects.spool();
    spool.push("0123456789".into()).await.unwrap();
    let too_much = spool.push("!".into()).await;
    assert!(matches!(too_much, Err(Error::TooLarge(_))));
    let body = spool.finish().await.unwrap();

    assert!(objects.check_upload_length(5).is_ok());
    let no_room = objects.check_upload_length(6);
    assert!(matches!(no_room, Err(Error::Overloaded(_))));

    drop(body);
    assert!(objects.check_upload_length(10).is_ok());
}

#[tokio::test]
async fn writes_and_listings_need_nodes() {
    let ((objects, _), key) = (objects(settings()), key("a"));
    let body = bytes::Bytes::from("cat").into();

    let put = objects.put(&key, &body, Attributes::default(), Conditions::NONE);
    assert!(matches!(put.await, Err(Error::NoNodes)));
    let delete = objects.delete(&key, Conditions::NONE);
    assert!(matches!(delete.await, Err(Error::NoNodes)));
    assert!(matches!(objects.list(key), Err(Error::NoNodes)));
}

#[tokio::test]
async fn an_upload_with_its_own_limit_passes_the_plain_ones_and_takes_none_of_their_room() {
    let ((objects, _), limit) = (objects(settings()), Size(20));
    assert!(objects.check_length_up_to(20, limit).is_ok());
    let mut spool = objects.spool_up_to(limit);
    spool.push(vec![0; 20].into()).await.unwrap();

    let too_much = spool.push("!".into()).await;
    assert!(matches!(too_much, Err(Error::TooLarge(Size(20)))));
    let no_room = objects.check_length_up_to(1, limit);
    assert!(matches!(no_room, Err(Error::Overloaded(_))));
    assert!(objects.check_upload_length(10).is_ok());
}
