//! Listings, their queries, and errors.

use proptest::prelude::*;
use thumbring_s3::reply::{self, Listing, Object, Part, Upload};
use thumbring_s3::{BucketsQuery, Code, DeleteObjects, Error, Feature, ListQuery, Result};

use crate::support::{assert_holds, at, code, seeded, sent};

fn query(query: &str) -> Result<ListQuery> {
    let sent = sent(&format!("GET /b?{query}"));
    ListQuery::of(&sent.request(), sent.operation()?)
}

/// A truncated page with one object and one common prefix.
fn page(parameters: &str, key: &str) -> String {
    let query = query(parameters).unwrap();
    let mut listing = Listing::new(&query, "b", "me");
    listing.common_prefix("a b/");
    let (modified, etag) = (at(61), "\"e\"");
    listing.object(&Object {
        key,
        modified,
        etag,
        size: 3,
        checksum: None,
    });
    listing.finish(Some(key))
}

fn inside<'a>(xml: &'a str, name: &str) -> &'a str {
    let rest = xml.split_once(&format!("<{name}>")).unwrap().1;
    rest.split_once(&format!("</{name}>")).unwrap().0
}

#[test]
fn each_listing_has_its_own_markers() {
    let v1 = page("marker=%0D&max-keys=5000", "<k>");
    assert_holds(
        &v1,
        "<Marker>&#xd;</Marker><NextMarker>&lt;k&gt;</NextMarker><MaxKeys>1000<",
    );
    assert_holds(&v1, "<LastModified>1970-01-01T00:01:01.000Z</LastModified>");
    assert_holds(&v1, "<Owner><ID>me</ID>");
    assert!(!v1.contains("Delimiter"));

    let v2 = page(
        "list-type=2&encoding-type=url&delimiter=/&start-after=%2B",
        "ü+/\u{1}",
    );
    assert_eq!(inside(&v2, "KeyCount"), "2");
    assert_eq!(inside(&v2, "Key"), "%C3%BC%2B/%01");
    assert_eq!(inside(&v2, "StartAfter"), "%2B");
    assert_eq!(inside(&v2, "CommonPrefixes"), "<Prefix>a%20b/</Prefix>");
    assert!(!v2.contains("Owner"));

    let versions = page("versions", "k");
    assert_holds(
        &versions,
        "<Version><Key>k</Key><VersionId>null</VersionId><IsLatest>true<",
    );
    assert_eq!(inside(&versions, "NextKeyMarker"), "k");
}

#[test]
fn a_page_of_uploads_resumes_within_a_key_but_not_within_a_prefix() {
    let query = query("uploads&key-marker=a&upload-id-marker=1&max-uploads=2").unwrap();
    assert_eq!(
        (&*query.after, &*query.upload_id_marker, query.max),
        ("a", "1", 2)
    );
    for (next, id) in [("a", "2"), ("b/", "")] {
        let mut listing = Listing::new(&query, "b", "me");
        let (initiated, initiator) = (at(0), "me");
        listing.upload(&Upload {
            key: "a",
            id: "2",
            initiated,
            initiator,
            checksum: None,
        });
        assert_eq!(
            inside(&listing.finish(Some(next)), "NextUploadIdMarker"),
            id
        );
    }
}

#[test]
fn a_listings_bad_parameters_are_refused() {
    for bad in [
        "max-keys=-1",
        "max-keys=x",
        "encoding-type=b",
        "list-type=2&continuation-token=!",
    ] {
        assert_eq!(code(query(bad)), Code::InvalidArgument, "{bad}");
    }
}

#[test]
fn buckets_are_sorted_and_paged() {
    let list = |query: &str| {
        let query = BucketsQuery::of(&sent(&format!("GET /?max-buckets=1&{query}")).request());
        reply::buckets(&query.unwrap(), "me", [("two", at(0)), ("one", at(0))])
    };
    let first = list("");
    let last = list(&format!(
        "continuation-token={}",
        inside(&first, "ContinuationToken")
    ));
    assert_eq!(
        (inside(&first, "Name"), inside(&last, "Name")),
        ("one", "two")
    );
    assert!(!last.contains("ContinuationToken"));
}

#[test]
fn an_objects_attributes_are_those_asked_for() {
    let part = |number| Part {
        number,
        size: 5,
        checksum: None,
        md5: [0; 16],
        modified: at(0),
    };
    let ask = |wanted: &str| {
        let sent = sent("GET /b/k?attributes")
            .with("x-amz-object-attributes", wanted)
            .with("x-amz-max-parts", "1")
            .with("x-amz-part-number-marker", "1");
        reply::object_attributes(&sent.request(), "\"e-3\"", 15, None, &[1, 2, 3].map(part))
    };
    let xml = ask("ETag, ObjectParts").unwrap();
    let found = ["ETag", "PartsCount", "PartNumber", "IsTruncated"].map(|it| inside(&xml, it));
    assert_eq!(found, ["e-3", "3", "2", "true"]);
    assert!(!xml.contains("ObjectSize"));
    assert_eq!(code(ask("Colour")), Code::InvalidArgument);
}

#[test]
fn a_quiet_delete_reports_only_failures() {
    let objects = "<Object><Key>a</Key></Object><Object><Key>b</Key></Object>";
    let document = format!("<Delete><Quiet>true</Quiet>{objects}</Delete>");
    let request = DeleteObjects::from_xml(document.as_bytes()).unwrap();
    let xml = reply::deleted(&request, &[Ok(()), Err(Code::AccessDenied.into())]);
    assert_holds(
        inside(&xml, "Error"),
        "<Key>b</Key><Code>AccessDenied</Code>",
    );
    assert!(!xml.contains("<Deleted>"));
}

#[test]
fn an_error_is_valid_xml_whatever_it_quotes() {
    let xml = Error::new(Code::NoSuchKey, "<\u{1}>")
        .with("Key", "&")
        .to_xml("/b/\u{ffff}", "1");
    assert_eq!(
        xml.strip_prefix(reply::DECLARATION).unwrap(),
        "<Error><Code>NoSuchKey</Code><Message>&lt;\u{fffd}&gt;</Message><Key>&amp;</Key>\
         <Resource>/b/\u{fffd}</Resource><RequestId>1</RequestId></Error>"
    );
}

#[test]
fn a_feature_that_is_off_has_amazons_reply() {
    assert_holds(
        Feature::Versioning.reply().unwrap(),
        "\"></VersioningConfiguration>",
    );
    assert_eq!(
        code(Feature::ObjectLock.reply()),
        Code::ObjectLockConfigurationNotFoundError
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_listed_key_can_be_deleted_and_resumed_from(key in "[\\x01-\\x7fü\u{ffff}]{1,30}") {
        let xml = page("list-type=2", &key);
        let document = format!("<Delete><Object><Key>{}</Key></Object></Delete>", inside(&xml, "Key"));
        prop_assert_eq!(&DeleteObjects::from_xml(document.as_bytes()).unwrap().objects[0].key, &key);
        let token = inside(&xml, "NextContinuationToken");
        let next = query(&format!("list-type=2&start-after=a&continuation-token={token}"));
        prop_assert_eq!(next.unwrap().after, key);
    }
}
