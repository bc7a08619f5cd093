//! A `nodes.yaml` that loads, but probably not as its author meant, is warned of.

use proptest::prelude::*;
use thumbring_config::Warning;
use thumbring_protocol::config::NodesConfig;

use crate::support::{MINIMAL, cases, load, with, with_redis, with_secret};

const STRONG: &str = "5c0e6a1f3b7d49e2a8f1";

fn warnings(text: &str) -> Vec<Warning> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nodes.yaml");
    std::fs::write(
        &path,
        text.replace("secret: hunter2\n", &format!("secret: {STRONG}\n")),
    )
    .unwrap();
    NodesConfig::load_with_warnings(&path).unwrap().1
}

#[track_caller]
fn assert_warns(text: &str, place: &str, advice: &str) -> String {
    let all: Vec<_> = warnings(text).iter().map(Warning::to_string).collect();
    let place = format!("nodes.yaml:{place}: ");
    assert!(
        matches!(&all[..], [only] if only.contains(&place) && only.contains(advice)),
        "{all:#?}"
    );
    all.concat()
}

#[test]
fn a_secret_that_is_a_variable_without_braces_is_refused() {
    for (written, spelling) in [
        ("$UPLOAD_TOKEN", "${UPLOAD_TOKEN}"),
        ("'$SECRET'", "${SECRET}"),
        ("$(UPLOAD_TOKEN)", "${UPLOAD_TOKEN}"),
        ("$(cat /run/secrets/x)", "${NAME}"),
        // It may be a password, and so is not repeated.
        ("$K7Q2ZP91", "${NAME}"),
    ] {
        let message = load(with_secret(written)).unwrap_err().message;
        assert!(
            message.contains(spelling) && message.contains("${$}"),
            "{message}"
        );
    }
    for written in ["!env SECRET", "${THUMBRING_UNSET:-${OTHER}}"] {
        assert_eq!(load(with_secret(written)).unwrap_err().line, Some(2));
    }
}

#[test]
fn a_real_dollar_sign_stays_in_a_secret() {
    for (written, secret) in [
        ("${$}UPLOAD_TOKEN", "$UPLOAD_TOKEN"),
        ("a${$}{b}", "a${b}"),
        ("pa$$word", "pa$$word"),
        ("$ecret9", "$ecret9"),
        ("$2b$12$abcDEF", "$2b$12$abcDEF"),
    ] {
        assert_eq!(load(with_secret(written)).unwrap().secret.expose(), secret);
    }
}

#[test]
fn a_secret_that_others_could_guess_is_warned_of_and_not_repeated() {
    for (secret, advice) in [
        ("hunter3", "shorter than 16"),
        ("$upload_token_of_ours", "not expanded"),
        ("$$OUR_CLUSTER_SECRET", "not expanded"),
        ("OUR_CLUSTER_SECRET", "placeholder"),
        ("%OUR_CLUSTER_SECRET%", "placeholder"),
        ("{{ .Values.cluster.key }}", "placeholder"),
        ("<put the secret here>", "placeholder"),
        ("${THUMBRING_UNSET:-changeme-in-production}", "placeholder"),
        ("`cat /run/secrets/token`", "placeholder"),
        ("/run/secrets/thumbring", "reference to a file"),
        ("\"5c0e6a1f3b7d49e2a8f1\"", "quotes"),
        ("Bearer 5c0e6a1f3b7d49e2a8f1", "twice"),
    ] {
        let warning = assert_warns(&with_secret(&format!("'{secret}'")), "2: secret", advice);
        assert!(!warning.contains(secret), "{warning}");
    }
    for secret in [
        STRONG,
        "K7Q2ZP91XW4M8RT6",
        "correct horse battery staple",
        "pa$$word-5c0e6a1f3b",
    ] {
        assert_eq!(warnings(&with_secret(secret)), []);
    }
}

#[test]
fn a_redis_password_that_breaks_its_url_is_told_of_the_password_setting() {
    for redis in [
        "redis://:hun/ter@h:1",
        "redis://:hun#ter@h:1",
        "{ url: 'rediss://:hun?ter@h:1' }",
        // Each of these is a valid URL, of the host `default`.
        "redis://default:12#hun@h:1",
        "redis://default:?hun@h:1",
    ] {
        let message = load(with_redis(redis)).unwrap_err().message;
        assert!(
            message.contains("password: …") && !message.contains("hun"),
            "{message}"
        );
    }
    for (redis, advice) in [
        ("{ password: x }", "needs a `url`"),
        ("{ url: 'redis://:x@h:1', password: y }", "remove one"),
        (
            "{ url: 'redis://h:1', password: $REDIS_PASSWORD }",
            "${REDIS_PASSWORD}",
        ),
    ] {
        assert!(
            load(with_redis(redis))
                .unwrap_err()
                .message
                .contains(advice),
            "{redis}"
        );
    }
    for redis in [
        "{ url: 'redis://user@h:1/2', password: 'a/b#c?d@e 5c0e6a1f3b7d' }",
        "{ sentinels: ['redis://h:1'], master: m, password: 5c0e6a1f3b7d49e2 }",
        "redis://:5c0e6a1f3b7d49e2%2F@h:1?protocol=resp3",
        "unix:///run/redis@1.sock?db=1",
    ] {
        assert_eq!(warnings(&with_redis(redis)), []);
    }
}

#[test]
fn a_redis_url_that_does_not_do_what_it_says_is_warned_of() {
    assert_warns(&with_redis("redis://h:1?ssl=true"), "1: redis", "rediss://");
    assert_warns(
        &with_redis("redis://:$PASSWORD@h:1"),
        "1: redis",
        "not expanded",
    );
    assert_warns(
        &with_redis("{ url: 'rediss://h:1#insecure' }"),
        "1: redis.url",
        "ca_file",
    );
    assert_warns(
        &with_redis("{ url: 'redis://h:1', password: x }"),
        "1: redis.password",
        "shorter",
    );
}

#[test]
fn a_value_that_means_something_else_is_warned_of() {
    assert_eq!(warnings(MINIMAL), []);
    for (line, key, advice) in [
        (
            "  - { id: c, address: h:1, data: “/c” }",
            "nodes[2].data",
            "curly",
        ),
        (
            "  - { id: c, address: h:1, data: /c\u{200b} }",
            "nodes[2].data",
            "invisible",
        ),
        ("storage: { reserve: 64 }", "storage.reserve", "64 bytes"),
        (
            "repair: { keep_tombstones: 1m }",
            "repair.keep_tombstones",
            "minutes",
        ),
        (
            "repair: { compare_every: 10M }",
            "repair.compare_every",
            "months",
        ),
        (
            "  - { id: c, address: 0.0.0.0:1 }",
            "nodes[2].address",
            "`listen`",
        ),
        (
            "  - { id: c, address: h:1, data: $HOME/c }",
            "nodes[2].data",
            "${NAME}",
        ),
    ] {
        assert_warns(&with(line), &format!("6: {key}"), advice);
    }
    let zoned = |a: &str, b: &str| {
        let text = with("placement: spread").replace("id: a", &format!("id: a, zone: {a}"));
        text.replace("id: b", &format!("id: b, zone: {b}"))
    };
    assert_warns(&zoned("east", "east"), "4: nodes", "one zone");
    assert_warns(&zoned("east", "East"), "4: nodes", "only in case");
    assert_eq!(warnings(&zoned("east", "west")), []);
}

#[test]
fn files_in_a_folder_that_is_called_tilde_stay_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nodes.yaml");
    std::fs::write(&path, with("  - { id: c, address: h:1, data: ~/c }")).unwrap();
    let data = || {
        let (config, warnings) = NodesConfig::load_with_warnings(&path).unwrap();
        let is_warned = warnings.iter().any(|it| it.key == "nodes[2].data");
        (config.nodes[2].data.clone(), is_warned)
    };

    assert_eq!(data(), (std::env::home_dir().unwrap().join("c"), false));
    std::fs::create_dir(folder.path().join("~")).unwrap();
    assert_eq!(data(), (folder.path().join("~/c"), true));
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn any_secret_can_be_written_with_the_escape(secret in "[$A_a({}):-]{1,12}") {
        let written = format!("'{}'", secret.replace('$', "${$}"));
        let config = load(with_secret(&written)).unwrap();
        prop_assert_eq!(config.secret.expose(), secret);
    }
}

#[test]
fn a_redis_password_that_yaml_takes_for_a_comment_is_warned_of() {
    let text = with_redis("\n  url: redis://h:1\n  password: #abc");
    assert_warns(&text, "3: redis.password", "begins with #");
}

#[test]
fn an_at_sign_in_a_redis_option_is_no_password() {
    let text = with_redis("redis://127.0.0.1:6379/0?client_name=a@b");
    assert_warns(&text, "1: redis", "are ignored");
}
