//! The listings that other stores got wrong, as a client sees them.

use crate::support::with_bucket;

#[tokio::test]
async fn small_pages_markers_and_folders_are_listed_as_amazon_does() {
    let (_cluster, s3) = with_bucket().await;
    for name in ["a/", "a/a/", "a/a/x", "a/b", "b", "z"] {
        s3.put(&format!("/media/{name}"), "").expect(200).await;
    }
    for name in (0..40).map(|number| format!("/media/gone/{number}")) {
        s3.put(&name, "").expect(200).await;
        s3.delete(&name).expect(204).await;
    }
    let list = async |query: &str| s3.get(&format!("/media?{query}")).expect(200).await;

    // Version 1 resumes from the last key, and must get past the deleted keys with each page full.
    let mut keys = vec![String::new()];
    loop {
        let page = list(&format!("max-keys=1&marker={}", keys.last().unwrap())).await;
        assert_eq!(page.xml("Key").len(), 1);
        keys.extend(page.xml("Key"));
        if page.xml("IsTruncated") == ["false"] {
            break;
        }
    }
    assert_eq!(keys[1..], ["a/", "a/a/", "a/a/x", "a/b", "b", "z"]);

    let top = list("list-type=2&delimiter=/").await;
    assert_eq!(top.xml("Key"), ["b", "z"]);
    assert_eq!(top.xml("CommonPrefixes"), ["<Prefix>a/</Prefix>"]);
    assert_eq!(top.xml("KeyCount"), ["3"]);

    for start in ["marker=0", "list-type=2&start-after=0"] {
        let folder = list(&format!("prefix=a/&delimiter=/&{start}")).await;
        assert_eq!(folder.xml("Key"), ["a/", "a/b"]);
        assert_eq!(folder.xml("CommonPrefixes"), ["<Prefix>a/a/</Prefix>"]);
    }
}
