//! The limits on XML, and the bodies of DeleteObjects and CompleteMultipartUpload.

use proptest::collection::vec;
use proptest::prelude::*;
use thumbring_s3::{
    Algorithm, Checksum, Code, Completion, DeleteObjects, ObjectChecksum, Result, Tags,
    check_bucket_configuration,
};

use crate::support::{assert_holds, code, seeded, sent};

fn delete(inside: &str) -> Result<DeleteObjects> {
    DeleteObjects::from_xml(format!("<Delete>{inside}</Delete>").as_bytes())
}

fn part(number: i64) -> String {
    format!(
        "<Part><ETag>&quot;{}&quot;</ETag><PartNumber>{number}</PartNumber></Part>",
        "0a".repeat(16)
    )
}

fn complete(parts: &str, header: (&str, &str)) -> Result<Completion> {
    let sent = sent("POST /b/k?uploadId=u").with(header.0, header.1);
    let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    Completion::parse(&sent.request(), document.as_bytes())
}

#[test]
fn a_key_in_xml_is_exact() {
    let document = "\u{feff}<?xml version='1.0'?><s:Delete xmlns:s='x'>\n<s:Quiet>True</s:Quiet>\
        <Object><Key> a&amp;&#13;&#x41;<![CDATA[<&>]]><!-- -->\n</Key></Object></s:Delete>\n";
    let parsed = DeleteObjects::from_xml(document.as_bytes()).unwrap();
    assert_eq!(
        (parsed.quiet, &*parsed.objects[0].key),
        (true, " a&\rA<&>\n")
    );
}

#[test]
fn xml_has_no_entities_and_has_limits() {
    let object = "<Object><Key>k</Key></Object>";
    let whole = format!("<Delete>{object}</Delete>");
    for (document, why) in [
        (String::new(), "one <Delete>"),
        (whole.repeat(2), "one <Delete>"),
        (whole.replace("</Delete>", ""), "not valid"),
        (
            format!("<!DOCTYPE d [<!ENTITY e 'x'>]>{whole}"),
            "document type",
        ),
        (whole.replace(">k<", ">&e;<"), "entity"),
        (whole.replace(">k<", "><b/><"), "must be text"),
        (whole.replace("</Key>", "</Key><Key>j</Key>"), "repeated"),
        (
            whole.replace("</Key>", "</Key><IfOld/>"),
            "may not hold <IfOld>",
        ),
        ("<a>".repeat(100_000), "8 levels"),
        (
            format!("<Delete>{}</Delete>", "<a/>".repeat(70_000)),
            "65536 elements",
        ),
        (
            format!("<Delete>{}</Delete>", object.repeat(1001)),
            "1000 objects",
        ),
    ] {
        let error = DeleteObjects::from_xml(document.as_bytes()).unwrap_err();
        assert_eq!(error.code(), Code::MalformedXML);
        assert_holds(error.message(), why);
    }
    assert_eq!(delete(&object.repeat(1000)).unwrap().objects.len(), 1000);
    assert_eq!(
        code(Tags::from_xml(&[b' '; 65_537])),
        Code::MaxMessageLengthExceeded
    );
}

#[test]
fn a_delete_that_cannot_be_honoured_leaves_its_object_alone() {
    for (inside, expected) in [
        ("<Key>k</Key><VersionId>null</VersionId>", None),
        (
            "<Key>k</Key><VersionId>7</VersionId>",
            Some(Code::InvalidArgument),
        ),
        ("<Key>k</Key><Size>7</Size>", Some(Code::NotImplemented)),
        ("<Key/>", Some(Code::InvalidArgument)),
    ] {
        let object = delete(&format!("<Object>{inside}</Object>"))
            .unwrap()
            .objects
            .remove(0);
        assert_eq!(object.refusal.map(|it| it.code()), expected);
    }
}

#[test]
fn a_completion_lists_parts_in_order() {
    let complete = |parts: &str| complete(parts, ("a", ""));
    let all = complete(&(1..=10_000).map(part).collect::<String>())
        .unwrap()
        .parts;
    assert_eq!((all.len(), all[0].md5), (10_000, Some([10; 16])));
    assert_eq!(code(complete("")), Code::MalformedXML);
    assert_eq!(
        code(complete(&(part(2) + &part(1)))),
        Code::InvalidPartOrder
    );
    assert_eq!(code(complete(&part(1).repeat(2))), Code::InvalidPartOrder);
    assert_eq!(code(complete(&part(65_537))), Code::InvalidArgument);
}

#[test]
fn a_completion_is_held_to_its_checksum_and_size() {
    let checksum = Checksum::new(Algorithm::Crc32, &[0; 4]).unwrap();
    let actual = Some(ObjectChecksum {
        checksum,
        parts: Some(2),
    });
    let check = |header, actual| complete(&part(1), header)?.check(actual, 9);
    let crc32 = "x-amz-checksum-crc32";
    for header in [
        (crc32, "AAAAAA==-2"),
        (crc32, "AAAAAA=="),
        ("x-amz-mp-object-size", "9"),
    ] {
        check(header, actual).unwrap();
    }
    for (header, expected) in [
        ((crc32, "AAAAAA==-3"), Code::BadDigest),
        ((crc32, "BAAAAA==-2"), Code::BadDigest),
        (("x-amz-checksum-crc32c", "AAAAAA==-2"), Code::BadDigest),
        (("x-amz-checksum-type", "FULL_OBJECT"), Code::BadDigest),
        (("x-amz-mp-object-size", "8"), Code::InvalidRequest),
    ] {
        assert_eq!(code(check(header, actual)), expected, "{header:?}");
    }
    assert_eq!(code(check((crc32, "AAAAAA=="), None)), Code::InvalidRequest);
}

#[test]
fn a_bucket_may_be_created_in_any_region() {
    let create = |inside: &str| {
        let document = format!("<CreateBucketConfiguration>{inside}</CreateBucketConfiguration>");
        check_bucket_configuration(document.as_bytes())
    };
    create("<LocationConstraint>moon-1</LocationConstraint>").unwrap();
    assert_eq!(
        code(create("<Bucket><Type>Directory</Type></Bucket>")),
        Code::NotImplemented
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn tags_come_back_as_they_were_written(values in vec("[<>&'\" \\]a-cü😀]{0,20}", 0..=10)) {
        let pair = |(index, value): (usize, &String)| (format!("{index}{value}"), value.clone());
        let tags = Tags(values.iter().enumerate().map(pair).collect());
        prop_assert_eq!(Tags::from_xml(tags.to_xml().as_bytes()), Ok(tags));
    }
}
