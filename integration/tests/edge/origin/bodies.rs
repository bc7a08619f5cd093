//! Uploads with no length, where the file at stake is the origin's or the client speaks HTTP/2.

use std::fs;

use super::in_front_of;
use crate::certificates::Tls;
use crate::mock::Origin;

#[tokio::test]
async fn http2_needs_no_length_except_to_empty_a_file() {
    let (origin, tls) = (Origin::start().await, Tls::new());
    origin.file("/old", &[], "old");
    let builder = in_front_of(&origin).proxy_yaml(&tls.setting());
    let cluster = builder.start().await;
    fs::write(tls.path("upload"), "new").expect("write");

    let with_no_length = ["-T", "upload", "-H", "Content-Length:"];
    tls.expect("new", &with_no_length, "2 201").await;
    for key in ["old", "new"] {
        tls.expect(key, &["-X", "PUT"], "2 411").await;
        assert_eq!(cluster.get(key).await, key.as_bytes());
    }

    let emptying = ["-X", "PUT", "-H", "Content-Length: 0"];
    tls.expect("new", &emptying, "2 204").await;
    assert_eq!(cluster.get("new").await, b"");
}
