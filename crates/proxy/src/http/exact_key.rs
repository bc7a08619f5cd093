//! The query parameter that names a key to which no path leads.

use thumbring_protocol::public::EXACT_KEY;
use thumbring_protocol::query;
use thumbring_ring::{Key, Namespace};

use super::refusal::Refusal;

/// The key that a query names, if it names one.
pub fn exact_key(query: &[u8]) -> Result<Option<Key>, Refusal> {
    let Some(text) = query::values(query, EXACT_KEY).next() else {
        return Ok(None);
    };
    match query::decode_strict(text).filter(|name| !name.is_empty()) {
        Some(name) => Ok(Some(Key::exact(Namespace::Public, &name)?)),
        None => Err(Refusal::bad_request(format_args!(
            "{EXACT_KEY} must be a percent-encoded key"
        ))),
    }
}
