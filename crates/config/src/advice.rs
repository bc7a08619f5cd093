//! Turning the YAML reader's complaints into advice that repeats no secret.

/// No-break and zero-width spaces, which come along with text that is copied from a web page.
pub(crate) const INVISIBLE: [char; 4] = ['\u{a0}', '\u{200b}', '\u{202f}', '\u{feff}'];
pub(crate) const RETYPE: &str = "it has a no-break space or an invisible character; type it again";
/// What comes before a secret on its line. A URL may hold a password.
const SECRET_LEADS: [&str; 4] = ["token", "secret", "password", "://"];

/// The remedy for a line that is not valid YAML.
pub(crate) fn for_syntax(line: &str) -> &'static str {
    let begins_value = |sign: char| {
        let leads = [": ", "- ", "[", "[ ", ", "];
        leads
            .iter()
            .any(|lead| line.contains(&format!("{lead}{sign}")))
    };
    if line.contains("${") {
        "inside { } or [ ], put \"${NAME}\" in quotes"
    } else if line.contains('\t') {
        "indent with spaces, not tabs"
    } else if line.starts_with("```") {
        "remove this line, which is Markdown"
    } else if "*@%`!&".chars().any(begins_value) || line.contains(": [::") {
        "put quotes around a value that begins with a sign, such as \"*\" or \"[::]:80\""
    } else {
        "check the indentation, brackets and quotes"
    }
}

/// Rewords an error about a key or a value of `document`.
pub(crate) fn reword(message: String, document: &str) -> String {
    if message.contains("missing key `") {
        format!("{message}; add it")
    } else if let Some((start, rest)) = message.split_once("unknown key `") {
        format!("{start}{}", unknown_key(rest, document))
    } else if let Some((start, rest)) = message.split_once("invalid type: ") {
        format!("{start}{}", wrong_type(rest))
    } else {
        message
    }
}

/// `rest` is the key, a backtick, and the keys that were expected. After a slip a value becomes
/// part of its key and may be a secret, so no more than the first word is repeated.
fn unknown_key(rest: &str, document: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-".contains(c);
    let (name, after) = rest.split_at(rest.find(|c| !is_plain(c)).unwrap_or(rest.len()));
    let (tail, expected) = after.rsplit_once("`, expected").unwrap_or((after, ""));
    if !expected.contains(&format!("`{name}`")) && ends_secret(name, document) {
        return "unknown key with no value, which may be the rest of a secret; inside { } put \
                quotes around a value that has a comma"
            .into();
    }
    let is_dotted = tail.starts_with('.') && expected.contains(&format!("`{name}`"));
    let is_keys = |tail: &str| {
        let allowed = |c: char| c.is_ascii_lowercase() || "._".contains(c);
        tail.chars().all(allowed)
    };
    match tail.chars().next() {
        None => format!("unknown key `{rest}"),
        Some('<') => "merge keys (<<) are not supported; write the keys out".into(),
        Some(_) if is_dotted && is_keys(tail) => {
            let nest = |inner, key| format!("{{ {key}: {inner} }}");
            let nested = tail[1..].rsplit('.').fold("…".to_owned(), nest);
            format!(
                "unknown key `{name}{tail}`; a dot stands for nesting, so write `{name}: {nested}`"
            )
        }
        Some(_) if tail.contains(':') => {
            format!("unknown key `{name}…`; put a space after each colon")
        }
        Some('=') => format!(
            "unknown key `{name}…`; write `key: value`, and inside {{ }} put quotes around a value \
             that has a comma"
        ),
        Some(_) => format!("unknown key `{name}…`, expected{expected}"),
    }
}

/// Whether a key with no value begins with `word`, after a secret and a comma on the same line.
fn ends_secret(word: &str, document: &str) -> bool {
    document.lines().any(|line| {
        let starts = SECRET_LEADS.iter().filter_map(|lead| line.find(lead));
        let mut rest = starts
            .min()
            .into_iter()
            .flat_map(|at| line[at..].split(',').skip(1));
        rest.any(|item| {
            let item = item.split(['}', '#']).next().unwrap_or_default();
            item.trim_start().starts_with(word) && !item.contains(": ")
        })
    })
}

/// The misplaced value may be a secret, so only its kind is given.
fn wrong_type(rest: &str) -> String {
    let expected = rest.rsplit_once(", expected ").map_or("", |parts| parts.1);
    let found = match rest.split([' ', ',']).next().unwrap_or_default() {
        "string" => "text",
        "integer" | "floating" => "a number",
        "boolean" => "true or false",
        "sequence" => "a list",
        "map" => "a mapping",
        "enum" => "a YAML tag (!)",
        _ => "nothing",
    };
    match (found, expected) {
        (_, "a sequence") => {
            format!("found {found}, expected a list; write [a, b], or begin each item with `- `")
        }
        ("a mapping", "a single value") => "found a mapping, expected a single value; write the \
                                            value itself, or ${NAME} to read a variable"
            .into(),
        _ => format!("found {found}, expected {expected}"),
    }
}
