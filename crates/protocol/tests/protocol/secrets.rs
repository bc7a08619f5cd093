//! No secret in `nodes.yaml` is ever printed.

use crate::support::{load, with, with_redis, with_secret};

fn assert_refused_discreetly(texts: &[String]) {
    let errors = texts.iter().map(|text| load(text).unwrap_err().to_string());
    let leaks: Vec<_> = errors.filter(|error| error.contains("hunter2")).collect();
    assert!(leaks.is_empty(), "{leaks:#?}");
}

#[test]
fn debug_output_holds_no_secret() {
    for redis in [
        "redis://:hunter2@h:1",
        "{ sentinels: [\"redis://:hunter2@h:1\"], master: main }",
    ] {
        let printed = format!("{:?}", load(with_redis(redis)).unwrap());
        assert!(!printed.contains("hunter2"), "{printed}");
    }
}

#[test]
fn an_error_in_a_value_holds_no_secret() {
    assert_refused_discreetly(&[
        with_secret("hunter2é"),
        with_secret("[hunter2]"),
        with_secret("\"hunter2"),
        with_secret("*hunter2"),
        with_secret("${hunter2!}"),
        with_secret("hunter2: x"),
        with("secret: hunter2"),
        with("storage: hunter2"),
        with_redis("http://:hunter2@h:1"),
        with_redis("redis://:hunter2@h:port"),
        with_redis("{ sentinels: \"redis://:hunter2@h:1\", master: main }"),
        with("secret.hunter2: 1"),
        "hunter2".into(),
    ]);
}

#[test]
fn a_secret_that_a_slip_turns_into_a_key_is_not_repeated() {
    assert_refused_discreetly(&[
        with_redis("{ url:redis://:hunter2@h:1 }"),
        with_redis("{ \"redis://:hunter2@h:1\" }"),
        "{ secret:hunter2, nodes: [] }".into(),
    ]);
}

#[test]
fn the_rest_of_a_secret_that_a_comma_cuts_is_not_repeated() {
    assert_refused_discreetly(&[
        with_redis("{ url: 'redis://h:1', password: abc,hunter2 }"),
        with_redis("{ password: 123, hunter2=x, url: 'redis://h:1' }"),
        "{ secret: abc,hunter2:x, nodes: [] }".into(),
    ]);
    let typo = load(with_redis("{ password: abc, ulr: x }")).unwrap_err();
    assert!(typo.message.contains("`ulr`"), "{typo}");
}
