//! Templates and values that are refused.

use super::*;

#[test]
fn a_flawed_layer_is_refused_with_its_place_and_cause() {
    for (layer, wanted) in [
        ("{}", "layers.0: it needs just one of"),
        ("{ text: a, rectangle: red }", "just one of"),
        ("{ rectangle: reddish }", "is not a CSS colour"),
        ("{ rectangle: }", "put one that begins with # in quotes"),
        ("{ text: a, color: }", "the colour is empty"),
        ("{ text: {a} }", "begins with { or [ in quotes"),
        (
            "{ text: '{b}' }",
            "layers.0.text: there is no variable \"b\"",
        ),
        ("{ text: a, if: b }", "layers.0.if: there is no variable"),
        ("{ text: a, fit: cover }", "only a picture has this"),
        (
            "{ rectangle: red, size: 3 }",
            "layers.0.size: only text has this",
        ),
        ("{ text: a, size: 9, min_size: 10 }", "above the size"),
        ("{ text: a, size: .nan }", "not a number from 1 to 2048"),
        ("{ text: a, size: NaN }", "not a number from 1 to 2048"),
        ("{ text: a, size: 90, min_size: 90 }", "a line of size 83.3"),
        ("{ text: a, padding: 50 }", "leaves no room"),
        ("{ text: a, opacity: 50 }", "from 0 to 1"),
        ("{ text: a, box: [1, 2, 3] }", "[x, y, width, height]"),
        ("{ text: a, box: [1, 2, 0, 4] }", "at least 1"),
        ("{ text: a, box: [0, 0, 8000, 8000] }", "its area"),
        ("{ text: a, blur: 3 }", "unknown field `blur`"),
        ("{ picture: logo.png }", "or `requested`"),
        (
            "{ picture: 'http://example.invalid/a' }",
            "not the path of a stored file",
        ),
        (
            "{ picture: //example.invalid/a }",
            "not the path of a stored file",
        ),
        ("{ picture: '/{a}.png' }", "cannot have a variable"),
        ("{ picture: /../a }", "above the root"),
        ("{ text: a, font: /fonts/ }", "ends in a slash"),
    ] {
        let found = template(&with_layers(layer)).unwrap_err();
        assert!(found.contains(wanted), "{layer}: {found}");
    }
}

#[test]
fn a_template_has_limits() {
    let layers = |count| with_layers(&"{ rectangle: red },".repeat(count));
    let declaring = |variables: &str| format!("variables: {{ {variables} }}\n{}", layers(1));
    let names = |count| (0..count).map(|n| format!("v{n}: x,")).collect::<String>();
    let text = |length| with_layers(&format!("{{ text: {} }}", "é".repeat(length)));
    for yaml in [
        layers(32),
        declaring(&names(32)),
        text(1000),
        layers(1).replace("100", "4096"),
    ] {
        template(&yaml).unwrap();
    }
    for (yaml, wanted) in [
        (layers(0), "1 to 32"),
        (layers(33), "1 to 32"),
        (declaring(&names(33)), "at most 32"),
        (text(1001), "the limit is 1000"),
        (layers(1).replace("100", "4097"), "from 1 to 4096"),
        (layers(1).replace("width: 100,", ""), "needs a width"),
        (declaring("w: 1"), "variables.w: a URL uses this name"),
        (declaring("'a b': 1"), "ASCII letters"),
        (declaring("a: 1, a: 2"), "duplicate"),
        (format!("format: 2\n{}", layers(1)), "reads format 1, not 2"),
    ] {
        let found = template(&yaml).unwrap_err();
        assert!(found.contains(wanted), "{found}");
    }
}

#[test]
fn a_variable_takes_its_default_as_written_or_is_named_as_missing() {
    let layers = with_layers("{ text: '{name} {price} {name}' }");
    let yaml = format!("variables: {{ name: , price: 59.90 }}\n{layers}");
    let card = fill(&yaml, &[("name", "a"), ("other", "b")]).unwrap();
    assert_eq!(card.contents(), [(0, "a 59.90 a".into())]);
    for (values, wanted) in [
        (&[][..], "name: the template needs this variable"),
        (
            &[("name", &*"x".repeat(1001))],
            "name: the text has 1001 characters",
        ),
        (
            &[("name", &*"x".repeat(500))],
            "name: in its layer, the text has 1007",
        ),
    ] {
        assert!(fill(&yaml, values).unwrap_err().starts_with(wanted));
    }
}

#[test]
fn a_template_that_is_damaged_anywhere_is_refused_or_can_be_filled() {
    let whole = include_str!("../../fixtures/template-1.yaml");
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(9), 0);
    for _ in 0..1500 {
        let (mut yaml, at) = (whole.to_owned(), random.usize(..whole.len() - 4));
        let pieces = [
            "", "{", "}", "-", "9e9", "*a", "&a ", "\"", "\n", "é", "#", "~",
        ];
        yaml.replace_range(
            at..at + random.usize(..4),
            pieces[random.usize(..pieces.len())],
        );
        if let Ok(template) = template(&yaml) {
            template.fill(|_| Ok(Some("1".into()))).unwrap();
            accepted += 1;
        }
    }
    assert!((50..1000).contains(&accepted), "{accepted}");
}
