//! `${NAME}` in a value, and the spellings from other tools that only look like it.
//!
//! Expanding within each value, not across the file, keeps line numbers right and stops a
//! variable's contents from being read as YAML.

use std::cell::Cell;

/// `$$` cannot be the escape, since passwords that hold it are in use.
pub(crate) const REAL_DOLLAR: &str = "${$} for a real $";

thread_local! {
    /// Whether the document being parsed may read the environment. Serde has no other way to pass
    /// context to a field's reader.
    static ENVIRONMENT: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn with_environment<T>(allowed: bool, parse: impl FnOnce() -> T) -> T {
    let before = ENVIRONMENT.replace(allowed);
    let parsed = parse();
    ENVIRONMENT.set(before);
    parsed
}

pub(crate) fn expand(mut text: &str) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        let (inside, after) = rest
            .split_once('}')
            .ok_or("a ${ is not closed; add the }")?;
        expanded.push_str(before);
        expanded.push_str(&value_of(inside)?);
        text = after;
    }
    Ok(expanded + text)
}

fn value_of(inside: &str) -> Result<String, String> {
    let (name, default) = match inside.split_once(":-") {
        None if inside == "$" => return Ok("$".into()),
        None => (inside, None),
        Some((_, default)) if default.contains("${") => {
            return Err("a default cannot hold another ${…}; use one variable".into());
        }
        Some((name, default)) => (name, Some(default)),
    };
    if name.is_empty() || !name.chars().all(is_in_name) {
        return Err(format!(
            "write a variable as ${{NAME}} or ${{NAME:-default}}, and {REAL_DOLLAR}"
        ));
    }
    if !ENVIRONMENT.get() {
        return Err(format!(
            "${{{name}}} cannot be expanded here; send its value"
        ));
    }
    let value = std::env::var(name).ok();
    let value = value.filter(|value| !value.is_empty() || default.is_none());
    value.or(default.map(str::to_owned)).ok_or_else(|| {
        format!("the variable {name} is not set; export it, or write ${{{name}:-default}}")
    })
}

/// Refuses a secret that is all one `$NAME` or `$(…)`, since anyone could guess that password.
pub(crate) fn refuse_as_secret(text: &str) -> Result<(), String> {
    let Some(rest) = text.trim().strip_prefix('$') else {
        return Ok(());
    };
    let bracketed = rest.strip_prefix('(').and_then(|it| it.strip_suffix(')'));
    let name = bracketed.unwrap_or(rest);
    let is_set = is_name(name) && ENVIRONMENT.get() && std::env::var_os(name).is_some();
    if !is_set && !is_uppercase_name(name) && bracketed.is_none() {
        return Ok(());
    }
    // It may be a real password after all, so only what reads as words is repeated.
    let is_words = name.contains('_') || !name.contains(|c: char| c.is_ascii_digit());
    let name = match is_set || (is_uppercase_name(name) && is_words) {
        true => name,
        false => "NAME",
    };
    Err(format!(
        "this is not expanded, so the text itself would be the password; write ${{{name}}} to \
         read the variable, or {REAL_DOLLAR}"
    ))
}

/// Whether the text has a `$NAME` or `$(NAME)`, which a shell, NGINX or Kubernetes would expand.
/// A `$` in the middle of a word is more often part of a password.
pub(crate) fn has_unbraced(text: &str) -> bool {
    text.match_indices('$').any(|(at, _)| {
        let after = text[at + 1..].trim_start_matches('(');
        let name = after.split(|c| !is_in_name(c)).next().unwrap_or_default();
        let begins_word = !text[..at].ends_with(|c: char| c.is_alphanumeric() || c == '$');
        is_name(name) && (begins_word || (is_uppercase_name(name) && name.len() > 3))
    })
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit()) && text.chars().all(is_in_name)
}

/// A name in capitals, as the names of variables usually are.
pub(crate) fn is_uppercase_name(text: &str) -> bool {
    is_name(text) && !text.contains(|c: char| c.is_ascii_lowercase())
}
