//! `thumbring sign`.

use thumbring_config::{Secret, Source};
use thumbring_objects::signing;
use thumbring_protocol::query::{Pair, pairs};
use thumbring_protocol::time::now_millis;
use thumbring_proxy::config::SigningConfig;
use thumbring_ring::Key;

use crate::args::SignArgs;
use crate::failure::Failure;
use crate::output::say;
use crate::target::parse_secret;
use crate::user_state::running_dev_config;

pub fn run(args: SignArgs) -> Result<(), Failure> {
    let secret = find_key(&args)?;
    let (site, target) = split_url(&args.path);
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let key = Key::from_path(format!("/{path}").as_bytes());
    let key = key.map_err(|error| Failure::Usage(error.to_string()))?;
    let is_ours =
        |pair: Pair<'_>| matches!(pair.name, b"expires" | b"signature") && pair.value.is_some();
    // Browsers would encode these characters, and the query is signed as it is sent.
    let is_sent_as_is = |byte: u8| byte.is_ascii_graphic() && !b"\"#'<>".contains(&byte);
    if pairs(query.as_bytes()).any(is_ours) || !query.bytes().all(is_sent_as_is) {
        let problem =
            "the query must be percent-encoded, and have no expires or signature of its own";
        return Err(Failure::Usage(problem.into()));
    }
    let expires = (now_millis() + args.expires.as_millis() as u64).div_ceil(1000);
    let signed = signing::sign(
        &secret,
        &args.method.to_ascii_uppercase(),
        &key,
        query,
        expires,
    );
    say(format_args!("{site}{signed}"));
    Ok(())
}

/// The scheme and host, which a bare path does not have, and the rest.
fn split_url(url: &str) -> (&str, &str) {
    let after_scheme = url.strip_prefix("http://").or(url.strip_prefix("https://"));
    let Some(rest) = after_scheme else {
        return ("", url);
    };
    let host_length = rest.find('/').unwrap_or(rest.len());
    url.split_at(url.len() - rest.len() + host_length)
}

fn find_key(args: &SignArgs) -> Result<Secret, Failure> {
    let from_environment = std::env::var("THUMBRING_SIGNING_KEY")
        .ok()
        .filter(|_| args.config.is_none());
    if let Some(key) = args.key.clone().or(from_environment) {
        return parse_secret("the signing key", &key);
    }
    let none = "no `thumbring dev` is running; give --config proxy.yaml, or THUMBRING_SIGNING_KEY";
    let path = args
        .config
        .clone()
        .or_else(running_dev_config)
        .ok_or(Failure::Usage(none.into()))?;
    let source = Source::read(&path)?;
    let first = source
        .parse::<SigningConfig>()?
        .signing_keys
        .into_iter()
        .next();
    let missing = || {
        source.error_at(
            &["signing_keys"],
            "there is no key to sign with; add signing_keys",
        )
    };
    Ok(first.ok_or_else(missing)?.0)
}
