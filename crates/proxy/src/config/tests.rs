//! What a `proxy.yaml` means when it is written with the habits of other tools.

use std::path::Path;

use thumbring_ring::Key;

use super::*;

const ADMIN: &str = "admin: { token: 5c0e6a1f3b7d49e2a8f1 }";
const KEY: &str = "signing_keys: [9b2d7e04c6a1483f95d0]";

/// `yaml` begins on line 3.
pub(super) fn load(yaml: &str) -> Result<(Config, Vec<Warning>), Error> {
    let folder = tempfile::tempdir().unwrap();
    let nodes = "secret: 1f3b7d49e2a8f15c0e6a\ncopies: 1\nnodes: [{ id: a, address: h:1 }]";
    std::fs::write(folder.path().join("nodes.yaml"), nodes).unwrap();
    let files = match yaml.contains("uploads:") {
        true => "nodes: nodes.yaml",
        false => "origin: http://h:1",
    };
    let path = folder.path().join("proxy.yaml");
    std::fs::write(&path, format!("{ADMIN}\n{files}\n{yaml}\n")).unwrap();
    Config::load_with_warnings(&path)
}

#[track_caller]
fn clean(yaml: &str) -> ProxyConfig {
    let (config, warnings) = load(yaml).unwrap();
    assert_eq!(warnings, [], "{yaml}");
    config.base
}

#[track_caller]
pub(super) fn assert_warns(yaml: &str, key: &str, advice: &str) {
    let (_, warnings) = load(yaml).unwrap();
    let is_it = |it: &Warning| it.key == key && it.line == Some(3) && it.message.contains(advice);
    assert!(warnings.iter().any(is_it), "{yaml}: {warnings:#?}");
}

#[track_caller]
pub(super) fn assert_refused(yaml: &str, advice: &str) {
    let error = load(yaml).unwrap_err();
    assert!(
        error.line == Some(3) && error.message.contains(advice),
        "{yaml}: {error}"
    );
}

fn rule(text: &str) -> String {
    format!("paths: [{{ {text} }}]\n{KEY}")
}

#[test]
fn every_token_refuses_a_variable_without_braces() {
    for yaml in [
        "uploads: { token: $UPLOAD_TOKEN }",
        "read_token: $UPLOAD_TOKEN",
        "signing_keys: [$(UPLOAD_TOKEN)]",
    ] {
        assert_refused(
            yaml,
            "${UPLOAD_TOKEN} to read the variable, or ${$} for a real $",
        );
    }
    assert_refused("read_token: !secret reader", "tags are not supported");
}

#[test]
fn a_weak_or_shared_secret_is_warned_of() {
    assert_warns(
        "uploads: { token: hunter2 }",
        "uploads.token",
        "shorter than 16",
    );
    assert_warns("read_token: off", "read_token", "turns nothing off");
    assert_warns(
        "signing_keys: [9b2d7e04c6a1483f95d0, <new key goes here>]",
        "signing_keys[1]",
        "placeholder",
    );
    assert_warns(
        "read_token: 5c0e6a1f3b7d49e2a8f1",
        "read_token",
        "same as admin.token",
    );
    assert_warns(
        "uploads: { token: 1f3b7d49e2a8f15c0e6a }",
        "uploads.token",
        "the cluster's secret",
    );
}

#[test]
fn a_private_prefix_with_a_star_is_refused() {
    for prefix in [
        "/invoices/*",
        "/invoices/**",
        "/invoices/*.pdf",
        "/invoices/.*",
        "/invoices/(.*)$",
    ] {
        let yaml = rule(&format!("prefix: '{prefix}', private: true"));
        assert_refused(&yaml, "write /invoices/ for all");
    }
    for prefix in [
        "invoices/",
        "^~ /invoices/",
        "https://example.com/invoices/",
    ] {
        assert_refused(&rule(&format!("prefix: '{prefix}'")), "such as /invoices/");
    }
    let config = clean(&rule("prefix: /a%2A/, private: true"));
    assert!(config.paths.rule(&Key::public(b"a*/b")).private);
}

#[test]
fn any_other_pattern_in_a_prefix_is_warned_of() {
    assert_warns(&rule("prefix: /*"), "paths[0].prefix", "write / for all");
    for prefix in [
        "/u/:id/",
        "/u/{id}/",
        "/u/(a|b)/",
        "/u/[0-9]",
        "/u/, /v/",
        "/u/ ",
        "/u/.+",
    ] {
        let yaml = rule(&format!("prefix: '{prefix}', private: true"));
        assert_warns(&yaml, "paths[0].prefix", "write /u/ for all");
    }
    assert_warns(
        &rule("prefix: /open, private: false"),
        "paths[0].prefix",
        "write /open/",
    );
    assert_warns(
        &rule("prefix: /a/, private: "),
        "paths[0].private",
        "true or false",
    );
    for prefix in ["/Photos (old), 2020/", "/c++/", "/a:b/", "/é/", "/logo"] {
        clean(&rule(&format!("prefix: '{prefix}', private: true")));
    }
}

#[test]
fn a_private_prefix_inherits_no_header_that_lets_a_shared_cache_keep_a_file() {
    let kept = [
        "Access-Control-Max-Age: 60",
        "Surrogate-Key: a",
        "Vercel-CDN-Cache-Control: no-store",
    ];
    let dropped = [
        "CDN-Cache-Control: max-age=60",
        "Cloudflare-CDN-Cache-Control: max-age=60",
        "Surrogate-Control: max-age=60",
        "Edge-Control: cache-maxage=1d",
        "Expires: 'Thu, 31 Dec 2037 23:55:55 GMT'",
        "X-Accel-Expires: 60",
        "X-Cache-TTL: 60",
    ];
    let all = [&kept[..], &dropped].concat().join(", ");
    let config = clean(&format!(
        "paths: [{{ prefix: /, headers: {{ {all} }} }}, {{ prefix: /a/, private: true }}, \
         {{ prefix: /a/b/, headers: {{ X-Accel-Expires: 0 }} }}]\n{KEY}"
    ));
    let names = |key: &str| -> Vec<_> {
        let headers = &config.paths.rule(&Key::public(key.as_bytes())).headers;
        headers.iter().map(|(name, _)| name.as_str()).collect()
    };

    assert_eq!(names("x").len(), kept.len() + dropped.len());
    let expected = [
        "access-control-max-age",
        "surrogate-key",
        "vercel-cdn-cache-control",
    ];
    assert_eq!(names("a/x"), expected);
    assert_eq!(
        names("a/b/x"),
        [&expected[..], &["x-accel-expires"]].concat()
    );
}

#[test]
fn a_header_that_will_not_do_what_it_seems_to_is_warned_of() {
    for (text, advice) in [
        ("30d", "write max-age=2592000"),
        ("3600", "write max-age=3600"),
        ("'public, max-age=1h'", "write max-age=3600"),
        ("max", "max-age=86400"),
        ("'public; max-age=60'", "will ignore"),
        ("'no-store always'", "`always`"),
        ("max-age=60, private: true", "begin it with `private,`"),
        ("'', private: true", "begin it with `private,`"),
    ] {
        let yaml = rule(&format!("prefix: /, cache_control: {text}"));
        assert_warns(&yaml, "paths[0].cache_control", advice);
    }
    for (headers, name, advice) in [
        ("Expires: 1d", "Expires", "max-age=86400"),
        ("Vary: Origin, Accept", "Accept", "put quotes"),
        ("X-Id: $request_id", "X-Id", "not expanded"),
        (
            "CDN-Cache-Control: max-age=9",
            "CDN-Cache-Control",
            "serve them to anyone",
        ),
    ] {
        let yaml = rule(&format!(
            "prefix: /, private: true, headers: {{ {headers} }}"
        ));
        assert_warns(&yaml, &format!("paths[0].headers.{name}"), advice);
    }
    assert_refused(
        &rule("prefix: /, cache_control: public, max-age=60"),
        "put quotes",
    );
    clean(&rule(
        "prefix: /, cache_control: 'Public, max-age=60, stale-if-error=9, immutable'",
    ));
    clean(&rule(
        "prefix: /, private: true, cache_control: 'private, max-age=60'",
    ));
}

#[test]
fn the_access_log_takes_the_usual_words() {
    let stderr = LogTarget::File(STDERR.into());
    for (text, to, format) in [
        ("stderr", stderr.clone(), LogFormat::Combined),
        ("{ to: STDERR, format: json }", stderr, LogFormat::Json),
        ("json", LogTarget::Stdout, LogFormat::Json),
        ("on", LogTarget::Stdout, LogFormat::Combined),
        ("/dev/stdout", LogTarget::Stdout, LogFormat::Combined),
        ("none", LogTarget::Off, LogFormat::Combined),
        ("Off", LogTarget::Off, LogFormat::Combined),
    ] {
        let log = clean(&format!("access_log: {text}")).access_log;
        assert_eq!((log.to, log.format), (to, format), "{text}");
    }
    let file = clean("access_log: ./json").access_log.to;
    assert!(matches!(file, LogTarget::File(path) if path.ends_with("json")));
    assert_warns(
        "access_log: syslog:server=h",
        "access_log",
        "goes to the file",
    );
    assert_warns(
        "access_log: { to: json }",
        "access_log.to",
        "goes to the file",
    );
    assert_warns("access_log: a.log combined", "access_log", "format: json");
    assert_warns("access_log: off;", "access_log", "the ; at its end");
}

#[test]
fn a_path_may_begin_at_the_home_directory() {
    let home = std::env::home_dir().unwrap();
    assert_eq!(clean("state: ~/x").state, home.join("x"));
    assert_eq!(clean("state: /a/~/x").state, Path::new("/a/~/x"));
    assert_warns("state: ~www/x", "state", "not the home directory");
    assert_warns("state: $HOME/x", "state", "${NAME}");
    assert_refused(
        "tls: { listen: h:1, certificate: a, key: '-----BEGIN X' }",
        "give the file's path",
    );
}

#[test]
fn a_number_that_was_meant_in_another_unit_is_warned_of() {
    assert_warns(
        "cache: { memory: 256 }",
        "cache.memory",
        "256 bytes; write 256MiB",
    );
    assert_warns("cache: { max_file: 1GiB }", "cache.max_file", "64 MiB");
    assert_warns(
        "uploads: { anonymous: on, max_size: 64 }",
        "uploads.max_size",
        "64 bytes",
    );
    assert_warns(
        "limits: { idle_timeout: 5M }",
        "limits.idle_timeout",
        "months",
    );
    assert_warns("render: { max_age: 1m }", "render.max_age", "minutes");
    assert_warns(
        "render: { max_pixels: 50 }",
        "render.max_pixels",
        "megapixels",
    );
    for size in ["0", "256B", "268435456", "512Mi"] {
        clean(&format!("cache: {{ memory: {size} }}"));
    }
}

#[test]
fn a_section_with_nothing_under_it_is_warned_of() {
    for key in ["render", "cors", "tls"] {
        assert_warns(&format!("{key}:"), key, "stays off");
        clean(&format!("{key}: null"));
    }
    assert!(clean("render: {}").render.is_some());
}

#[test]
fn a_setting_that_protects_nothing_is_warned_of() {
    assert_warns(
        "read_token: 7e04c6a1483f95d09b2d",
        "read_token",
        "no prefix is private",
    );
    assert_warns(
        "trusted_proxies: 0.0.0.0/0",
        "trusted_proxies",
        "trusts everyone",
    );
    let open = "uploads: { anonymous: true }";
    let private = rule("prefix: /a/, private: true");
    assert_warns(
        &format!("{open}\n{private}"),
        "uploads.anonymous",
        "private prefixes too",
    );
    assert_warns(
        &format!("cors: {{ origins: '*' }}\n{open}"),
        "cors.origins",
        "every web page",
    );
}

#[test]
fn one_item_needs_no_brackets() {
    for (written, origin) in [
        ("'*'", "*"),
        ("https://A.example:443/", "https://a.example"),
    ] {
        let cors = clean(&format!("cors: {{ origins: {written} }}"))
            .cors
            .unwrap();
        assert_eq!((cors.origins.len(), &*cors.origins[0].0.0), (1, origin));
    }
    assert_eq!(
        clean("trusted_proxies: 10.0.0.0/8").trusted_proxies.len(),
        1
    );
    assert_eq!(clean("trusted_proxies:").trusted_proxies.len(), 0);
}

#[test]
fn a_spelling_from_another_tool_gets_the_right_advice() {
    for (yaml, advice) in [
        ("listen: 8080", "0.0.0.0:8080"),
        ("listen: '*:8080'", "0.0.0.0:8080"),
        ("listen: 80:8080", "host:port"),
        ("listen: 443 ssl", "host:port"),
        ("listen: [::]:80", "put quotes"),
        ("listen: $LISTEN", "${NAME}"),
        ("cache.memory: 1GiB", "write `cache: { memory: … }`"),
        (
            "render.tenants.slow: 1s",
            "write `render: { tenants: { slow: … } }`",
        ),
        ("cache: off", "{ memory: 0 }"),
        ("cache: { memory: 64m; }", "Remove the ;"),
        ("render: true", "{ any_size: true }"),
        ("cors: { origins: * }", "put quotes"),
        (
            "cors: { origins: 'https://*.example.com' }",
            "no path or pattern",
        ),
        ("cors: { origins: '*', max_age: 3600 }", "3600s"),
        ("trusted_proxies: 10.0.0.1, 10.0.0.2", "as a list"),
        ("signing_keys: abc", "expected a list"),
        ("read_token: { valueFrom: x }", "${NAME}"),
    ] {
        assert_refused(yaml, advice);
    }
}

#[test]
fn the_origin_may_be_a_mapping_with_a_host() {
    let config = clean(
        "origin: { url: 'http://h:1', host: img.example.com }\n\
         uploads: { token: 7e04c6a1483f95d09b2d }",
    );
    assert_eq!(config.origin.unwrap().authority, "img.example.com");
}

#[test]
fn a_prefix_that_covers_other_keys_than_it_seems_to_is_refused_or_warned_of() {
    let private = |prefix| rule(&format!("prefix: \"{prefix}\", private: true"));
    for prefix in [r"/nl/\n", r"/a\t/", r"/a/\r"] {
        assert_refused(&private(prefix), "control character");
    }
    for (prefix, advice) in [
        ("//img.example.com/a/", "read as /img.example.com/a/,"),
        ("/(invoices)/", "plain text"),
        ("/.", "read as /,"),
        ("/a/%2e%2e/b/", "read as /b/,"),
    ] {
        assert_warns(&private(prefix), "paths[0].prefix", advice);
    }
    for prefix in ["/", "/.git/", "/a%0A/", "/%28a)/"] {
        clean(&private(prefix));
    }
}

#[test]
fn a_policy_that_lifts_the_sandbox_is_warned_of() {
    let with = |policy| {
        rule(&format!(
            "prefix: /, headers: {{ Content-Security-Policy: \"{policy}\" }}"
        ))
    };
    for policy in [
        "frame-ancestors 'self'",
        "script-src 'self'",
        "default-src 'none'; script-src 'unsafe-inline'",
        "script-src 'none'; script-src-attr 'unsafe-inline'",
        "report-uri /sandbox",
    ] {
        let key = "paths[0].headers.Content-Security-Policy";
        assert_warns(&with(policy), key, "add `; sandbox`");
    }
    for policy in [
        "frame-ancestors 'self'; Sandbox",
        "sandbox allow-scripts allow-same-origin",
        "default-src 'none'; style-src 'unsafe-inline'",
        "img-src *, script-src 'none'",
    ] {
        clean(&with(policy));
    }
}
