//! Released implementations of [`Setting`] for other crates' types. The orphan rule allows them only
//! here, so they sit behind the `compat` feature, which `thumbring-protocol` turns on.

use redis::{ConnectionInfo, IntoConnectionInfo};
use thumbring_ring::{NodeId, Placement};

use crate::Setting;

macro_rules! names {
    ($($type:ty),*) => {$(
        impl Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse().map_err(|error| format!("found {text:?}, {error}"))
            }
        }
    )*};
}
names!(NodeId, Placement);

impl Setting for ConnectionInfo {
    fn parse(text: &str) -> Result<Self, String> {
        // A `/`, `?` or `#` ends the host, so a user and password before it are read as the host.
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let after_host = rest.find(['/', '?', '#']).map_or("", |at| &rest[at..]);
        let is_in_option = |before: &str| {
            let query = before.split_once('?').map_or("", |parts| parts.1);
            query.contains('=') && !before.contains('#')
        };
        let before_at = after_host.split_once('@').map(|parts| parts.0);
        let before_at = before_at.filter(|_| !scheme.ends_with("unix"));
        // The URL may hold a password, so the error does not repeat it.
        match text.into_connection_info() {
            Ok(info) if before_at.is_none_or(is_in_option) => Ok(info),
            _ if before_at.is_some() => Err(
                "not a Redis URL, since its password has a /, ? or #; write \
                                      `redis: { url: redis://host:port, password: … }`, or \
                                      encode those as %2F, %3F and %23"
                    .into(),
            ),
            _ => Err("not a Redis URL; write redis://[:password@]host:port or rediss://…".into()),
        }
    }
}
