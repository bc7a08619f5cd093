//! A secret admits only its bearer.

use thumbring_config::{Secret, Setting};

#[test]
fn only_the_exact_bearer_token_is_admitted() {
    let secret = Secret::parse("hunter2\n").unwrap();
    for header in ["Bearer hunter2", "bEARER  hunter2 "] {
        assert!(secret.authorizes(header.as_bytes()), "{header}");
    }
    for header in [
        "",
        "Bearer ",
        "hunter2",
        "Bearerhunter2",
        "Basic  hunter2",
        "Bearer hunter",
        "Bearer hunter22",
        "Bearer Hunter2",
    ] {
        assert!(!secret.authorizes(header.as_bytes()), "{header}");
    }
}

#[test]
fn a_secret_must_fit_in_a_header() {
    for text in ["", " \n", "~", "null", "a\r\nb", "é", &"a".repeat(1025)] {
        assert!(Secret::parse(text).is_err(), "{text}");
    }
}
