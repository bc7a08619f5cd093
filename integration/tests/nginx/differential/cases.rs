//! The requests on which both servers must agree.

use thumbring_integration::{content, path_of};

use super::server::Case;

pub const MODIFIED: &str = "Tue, 14 Mar 2023 09:26:53 GMT";
pub const EARLIER: &str = "Mon, 13 Mar 2023 09:26:53 GMT";
const LATER: &str = "Wed, 15 Mar 2023 09:26:53 GMT";

pub const MAX_CACHED: usize = 512 * 1024;
pub const SMALL: &str = "photos/small.jpg";
/// Keys and lengths. The first four are tiny, empty, over one chunk, and too large for the cache.
pub const FILES: &[(&str, usize)] = &[
    (SMALL, 1000),
    ("empty.txt", 0),
    ("large.png", 300_000),
    ("huge.mp4", 600_000),
    ("my cat.jpg", 10),
    ("a+b.jpg", 11),
    ("100%.jpg", 12),
    ("what?#.jpg", 13),
    ("caf\u{e9}.jpg", 14),
    ("cafe\u{301}.jpg", 15),
    ("%41.jpg", 16),
    (".hidden", 17),
    ("...", 18),
    ("a;b=c\\d.jpg", 19),
];

pub fn reads() -> Vec<Case> {
    let mut cases = spellings();
    for &(key, length) in &FILES[..4] {
        let get = Case::new(&format!("GET /{key}")).of(key);
        let head = Case::new(&format!("HEAD /{key}")).of(key);
        cases.extend(ranges(length).map(|range| get.clone().with(&format!("Range: {range}"))));
        cases.extend(conditions().iter().map(|lines| get.clone().with(lines)));
        let for_head = [
            "",
            "Range: bytes=1-5",
            "Range: bytes=0-1,5-6",
            "Range: bytes=-0",
            "If-None-Match: {etag}",
            "If-Match: \"other\"",
        ];
        cases.extend(for_head.map(|lines| head.clone().with(lines)));
        let old = Case::bare(&format!("GET /{key} HTTP/1.0")).of(key);
        cases.extend([old.clone().with("Range: bytes=2-3"), old]);
        cases.extend([get.clone().with("Accept-Encoding: gzip, br"), get]);
    }
    cases
}

fn ranges(length: usize) -> impl Iterator<Item = String> {
    let fixed = [
        "0-0",
        "0-99",
        "0-",
        "500-",
        "-1",
        "-100",
        "-0",
        "-9999999",
        "990-9999999",
        "9999999-",
        "5-2",
        "0-9,20-29",
        "20-29,0-9",
        "0-9,5-14",
        "0-0,-1",
        "-1,0-0",
        "0-,0-",
        "0-9,9999999-",
        "9999998-,9999999-",
        "0-9, 20-29",
        " 1 - 2",
        "0-9,",
        ",0-9",
        "",
        "-",
        "a-b",
        "1-2-3",
        "5",
        "+1-2",
        "007-010",
        "0-99999999999999999999",
        "262143-262144",
        "270000-280000,10-20",
        "100-290000",
    ];
    let last = length.saturating_sub(1);
    let edges = [
        format!("0-{last}"),
        format!("0-{length}"),
        format!("{last}-"),
        format!("{length}-"),
        format!("-{length}"),
    ];
    let lists = fixed.map(String::from).into_iter().chain(edges);
    let units = ["BYTES=1-2", "lines=1-2", "1-2"].map(String::from);
    lists.map(|list| format!("bytes={list}")).chain(units)
}

fn conditions() -> Vec<String> {
    let tags = [
        "{etag}",
        "W/{etag}",
        "\"other\"",
        "\"other\", {etag}",
        "*",
        "junk",
    ];
    let dates = [
        MODIFIED,
        EARLIER,
        LATER,
        "Tuesday, 14-Mar-23 09:26:53 GMT",
        "Tue Mar 14 09:26:53 2023",
        "junk",
    ];
    let mut lines = Vec::new();
    for name in ["If-Match", "If-None-Match", "Range: bytes=1-5\nIf-Range"] {
        lines.extend(tags.map(|tag| format!("{name}: {tag}")));
    }
    for name in [
        "If-Modified-Since",
        "If-Unmodified-Since",
        "Range: bytes=1-5\nIf-Range",
    ] {
        lines.extend(dates.map(|date| format!("{name}: {date}")));
    }
    lines.extend([
        format!("If-Modified-Since: {MODIFIED}; length=1000"),
        format!("If-None-Match: {{etag}}\nIf-Modified-Since: {MODIFIED}"),
        format!("If-None-Match: \"other\"\nIf-Modified-Since: {MODIFIED}"),
        format!("If-Match: \"other\"\nIf-Unmodified-Since: {LATER}"),
        "If-Match: \"other\"\nIf-None-Match: {etag}".into(),
        "If-Match: {etag}\nRange: bytes=1-5".into(),
        "If-None-Match: {etag}\nRange: bytes=-0".into(),
        "If-Range: \"other\"\nRange: bytes=-0".into(),
        "If-Range: {etag}".into(),
    ]);
    lines
}

fn spellings() -> Vec<Case> {
    let get = |target: &str| Case::new(&format!("GET {target}"));
    let of_small = [
        "//photos///small.jpg",
        "/./photos/./small.jpg",
        "/other/../photos/small.jpg",
        "/other/%2e%2E/photos/small.jpg",
        "/photos%2Fsmall.jpg",
        "/%70hotos/small%2ejpg",
        "/photos/small.jpg?",
        "/photos/small.jpg?v=2&x=%zz/../..",
        "http://test/photos/small.jpg",
    ];
    let of_nothing = [
        "/nothing.jpg",
        "/no/such/",
        "/PHOTOS/small.jpg",
        "/photos/small.jpg/",
        "/photos/small.jpg/.",
        "/photos/small.jpg/more",
        "/photos/small.jpg%20",
        "/photos%252Fsmall.jpg",
        "/my+cat.jpg",
        "/%41.jpg",
        "/%ff%fe",
        "/../x",
        "/photos/../../x",
        "/%2e%2e/x",
        "/a%00b",
        "/%zz",
        "/a%",
        "/a%4",
        "photos/small.jpg",
    ];
    let mut cases = Vec::from(of_small.map(|target| get(target).of(SMALL)));
    cases.extend(of_nothing.map(get));
    cases.extend(FILES[4..].iter().map(|(key, _)| get(&path_of(key)).of(key)));
    cases.extend([
        get("/a+b.jpg").of("a+b.jpg"),
        get("/caf\u{e9}.jpg").of("caf\u{e9}.jpg"),
        get("/nothing.jpg").with("Range: bytes=0-1"),
        get("/nothing.jpg").with("If-Match: *"),
        get("/nothing.jpg").with("If-None-Match: *"),
        Case::new("HEAD /nothing.jpg"),
    ]);
    cases
}

fn put(path: &str) -> Case {
    Case::new(&format!("PUT {path}")).with(&format!("Date: {MODIFIED}\nLast-Modified: {MODIFIED}"))
}

/// In order: each write is followed by a read that shows what it did.
pub fn writes() -> Vec<Case> {
    let path = "/new/deep/file.jpg";
    let old = format!("PUT {path} HTTP/1.0\nDate: {MODIFIED}\nLast-Modified: {MODIFIED}");
    let chunked = put(path).with("Transfer-Encoding: chunked");
    let steps = [
        put(path).body("first"),
        put(path).body("second"),
        put(path).body(""),
        put(path).body(content("large", 300_000)),
        put(path).body(content("huge", 600_000)),
        put(path).with("Expect: 100-continue").body("expected"),
        put("/new//x/../deep/%66ile.jpg?ignored").body("respelled"),
        put("/../file.jpg").body(""),
        chunked
            .clone()
            .unframed("3\r\none\r\n3;note=1\r\ntwo\r\n0\r\n\r\n"),
        chunked
            .clone()
            .unframed("5\r\nthree\r\n0\r\nTrailer: x\r\n\r\n"),
        chunked.unframed("zz\r\n"),
        Case::bare(&old).body("from HTTP/1.0"),
        Case::new(&format!("POST {path}")).body(""),
        Case::new(&format!("DELETE {path}")),
        Case::new(&format!("DELETE {path}")),
        put(path).body("again"),
    ];
    let read = Case::new(&format!("GET {path}"));
    let mut cases: Vec<Case> = steps
        .into_iter()
        .flat_map(|step| [step, read.clone()])
        .collect();
    cases.extend([
        put("/new/my%20dog.jpg").body("dog"),
        Case::new("GET /new/my%20dog.jpg"),
    ]);
    let methods = [
        "OPTIONS", "PATCH", "TRACE", "PROPFIND", "MKCOL", "COPY", "MOVE", "BREW",
    ];
    cases.extend(methods.map(|method| Case::new(&format!("{method} /{SMALL}"))));
    cases
}

/// Requests that bend or break HTTP itself.
pub fn oddities() -> Vec<Case> {
    let get = Case::new(&format!("GET /{SMALL}"));
    vec![
        Case::bare(&format!("GET /{SMALL} HTTP/1.1")),
        get.clone().with("Host: another"),
        get.clone().with("Bad Name: x"),
        get.clone().with("Expect: something-else"),
        get.clone().body("a body"),
        Case::new(&format!("GET /{SMALL}#fragment")),
        Case::new("GET /{a}|\"b\"^[c].jpg"),
        Case::new("OPTIONS *"),
        put("/odd.jpg").with("Content-Length: -1"),
        put("/odd.jpg").with("Content-Length: many"),
        put("/odd.jpg").with("Content-Length: 1").body("ab"),
        put("/odd.jpg").with("Content-Length: 99999999999"),
        put("/both.jpg")
            .with("Transfer-Encoding: chunked")
            .body("1\r\na\r\n0\r\n\r\n"),
        Case::new("GET /odd.jpg"),
    ]
}

pub fn media_types() -> Vec<Case> {
    let extensions = "jpg jpeg JPG Png gif webp avif svg ico tif tiff mp4 webm mov mp3 ogg \
                      pdf zip json css html htm txt xml woff woff2 wasm bin unknown jpg.bak";
    let paths = extensions
        .split(' ')
        .map(|extension| format!("/types/file.{extension}"));
    paths
        .chain(["/types/jpg".into(), "/types.jpg/file".into()])
        .flat_map(|path| [put(&path).body("x"), Case::new(&format!("GET {path}"))])
        .collect()
}
