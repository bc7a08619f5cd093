//! Where Thumbring means to answer differently, as `docs/moving-from-nginx.md` lists it.

use super::cases::{EARLIER, SMALL};
use super::server::Case;
use super::{Cache, Pair};

const PAGE: &str = include_str!("../../../../docs/moving-from-nginx.md");

/// A request, NGINX's status, and Thumbring's.
type Row = (Case, u16, u16);

/// By their names on the page. They run in order, on the same two servers.
fn differences() -> Vec<(&'static str, Vec<Row>)> {
    let get = || Case::new(&format!("GET /{SMALL}")).of(SMALL);
    let none_match = format!("If-None-Match: {{etag}}\nIf-Modified-Since: {EARLIER}");
    let is_match = format!("If-Match: {{etag}}\nIf-Unmodified-Since: {EARLIER}");
    let long = format!("GET {}", "/abcdefg".repeat(129));
    vec![
        (
            "RFC 9110's order of conditions",
            vec![
                (get().with(&none_match), 200, 304),
                (get().with(&is_match), 412, 200),
            ],
        ),
        (
            "Writes obey conditions",
            vec![
                (put("/empty.txt").with("If-None-Match: *"), 204, 412),
                (put("/empty.txt").with("If-Match: \"other\""), 204, 412),
                (
                    Case::new("DELETE /empty.txt").with("If-Match: \"other\""),
                    204,
                    412,
                ),
            ],
        ),
        (
            "No partial uploads",
            vec![(
                put("/part.jpg").with("Content-Range: bytes 0-0/2"),
                501,
                400,
            )],
        ),
        (
            "Keys have a length limit",
            vec![(Case::new(&long), 404, 414)],
        ),
        (
            "Characters that a URL must encode",
            vec![
                (Case::new(&format!("GET /{SMALL}?q=\"x\"")), 200, 400),
                (Case::new(&format!("GET /{SMALL}?q=<x>")), 200, 400),
                (Case::new("GET /<a>`b`.jpg"), 404, 400),
                (Case::new("GET /no such.jpg"), 400, 404),
            ],
        ),
        (
            "No directories",
            vec![
                (Case::new("GET /photos"), 301, 404),
                (Case::new("GET /photos/"), 403, 404),
                (Case::new("GET /"), 403, 404),
                (put("/photos/"), 409, 400),
                (put("/photos"), 409, 201),
                (put("/large.png/below"), 500, 201),
                (Case::new("DELETE /photos/"), 204, 400),
                (get(), 404, 200),
            ],
        ),
    ]
}

#[tokio::test]
async fn deliberate_differences_are_as_documented() {
    let pair = Pair::start(Cache::Cold).await;
    for (name, rows) in differences() {
        assert!(
            PAGE.contains(&format!("| {name} |")),
            "the page omits {name:?}"
        );
        for (case, theirs, ours) in rows {
            let got = (pair.theirs.ask(&case).await.0, pair.ours.ask(&case).await.0);
            assert_eq!(
                (got.0.status, got.1.status),
                (theirs, ours),
                "{name}: {case}"
            );
        }
    }

    assert!(PAGE.contains("| Newer media types |"));
    for (path, theirs, ours) in [
        ("/a.js", "application/javascript", "text/javascript"),
        ("/a.bmp", "image/x-ms-bmp", "image/bmp"),
    ] {
        for (server, expected) in [(&pair.theirs, theirs), (&pair.ours, ours)] {
            server.ask(&put(path)).await;
            let (outcome, _) = server.ask(&Case::new(&format!("GET {path}"))).await;
            assert_eq!(outcome.headers["content-type"], expected);
        }
    }
}

fn put(path: &str) -> Case {
    Case::new(&format!("PUT {path}")).body("x")
}
