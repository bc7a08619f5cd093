//! Finding the names in a query that stand for nothing.
//!
//! Prometheus takes a misspelt metric or label for one with no series. A quiet alert gives no series
//! either, and `or` and `unless` hide an empty side. So each selector is run on its own.

use crate::prometheus::Prometheus;

const LABEL_LISTS: [&str; 6] = [
    "by",
    "without",
    "on",
    "ignoring",
    "group_left",
    "group_right",
];
const OPERATORS: [&str; 4] = ["and", "or", "unless", "bool"];

#[derive(Debug, Default, PartialEq)]
struct Names<'a> {
    selectors: Vec<&'a str>,
    /// Those that series are grouped or joined by.
    labels: Vec<&'a str>,
}

fn names(query: &str) -> Names<'_> {
    let is_word = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    let (mut names, mut rest) = (Names::default(), query);
    while let Some(start) = rest.find(is_word) {
        let from_word = &rest[start..];
        let length = from_word.find(|it| !is_word(it));
        let word;
        (word, rest) = from_word.split_at(length.unwrap_or(from_word.len()));
        let next = rest.trim_start();
        if LABEL_LISTS.contains(&word) {
            let labels;
            (labels, rest) = next[1..].split_once(')').expect("a list of labels");
            let labels = labels.split([',', ' ']);
            names.labels.extend(labels.filter(|it| !it.is_empty()));
        } else if rest.starts_with('{') {
            let end = from_word.find('}').expect("a closing brace") + 1;
            names.selectors.push(&from_word[..end]);
            rest = &from_word[end..];
        } else {
            let is_function = ["(", "by ", "without "]
                .iter()
                .any(|it| next.starts_with(it));
            let is_number = word.starts_with(|first: char| first.is_ascii_digit());
            if !is_function && !is_number && !OPERATORS.contains(&word) {
                names.selectors.push(word);
            }
        }
    }
    names
}

/// The selectors of a query that never had a series, and the labels that none of its series has.
/// `shown` is text with more such labels in it, each after `opener`. Panics if the query is invalid.
pub async fn unknown_names(
    prometheus: &Prometheus,
    query: &str,
    (shown, opener): (&str, &str),
) -> Vec<String> {
    prometheus.ever(query).await;
    let Names { selectors, labels } = names(query);
    assert!(!selectors.is_empty(), "{query} selects nothing");
    let (mut unknown, mut series) = (Vec::new(), Vec::new());
    for selector in selectors {
        let found = prometheus.ever(selector).await;
        unknown.extend(found.is_empty().then(|| selector.to_owned()));
        series.extend(found);
    }
    let shown = shown.split(opener).skip(1);
    let shown = shown.filter_map(|rest| rest.split([' ', '}']).next());
    for label in labels.into_iter().chain(shown) {
        if series.iter().all(|labels| labels[label].is_null()) {
            unknown.push(label.to_owned());
        }
    }
    unknown
}

#[test]
fn selectors_and_labels_are_told_from_functions_operators_and_numbers() {
    let query = r#"sum by (a, b) (rate(x{c=~"(d|e)"}[5m])) / y > 0.5 * time()
        unless on () (z * on (f) group_left (g) w == 1)"#;
    let expected = Names {
        selectors: vec![r#"x{c=~"(d|e)"}"#, "y", "z", "w"],
        labels: vec!["a", "b", "f", "g"],
    };
    assert_eq!(names(query), expected);
}
