//! Rewording the errors of a Redis that cannot do what Thumbring needs.

use crate::bus::broker::Error;

impl From<redis::RedisError> for Error {
    fn from(error: redis::RedisError) -> Self {
        Self::new(explain(&error).map_or_else(|| error.to_string(), str::to_owned))
    }
}

/// The cause and the remedy of an error that only an operator can end.
fn explain(error: &redis::RedisError) -> Option<&'static str> {
    let text = error.to_string();
    // Before Redis 7, a script's error has the real code in its text.
    let is = |codes: &[&str]| {
        let named = |code: &&str| error.code() == Some(code) || text.contains(&format!("-{code} "));
        codes.iter().any(named)
    };
    Some(if is(&["CROSSSLOT", "CLUSTERDOWN", "MOVED"]) {
        "it runs in cluster mode, which Thumbring cannot use; set `cluster-enabled no`"
    } else if is(&["OOM"]) {
        "it is out of memory; raise its `maxmemory`, or free some"
    } else if is(&["READONLY"]) {
        "it is a read-only replica; point `redis` at the master"
    } else if is(&["MISCONF"]) {
        "it is read-only because it cannot save to its disk; give it room, or turn saving off"
    } else if is(&["NOREPLICAS"]) {
        "it is read-only because it has too few replicas; see its `min-replicas-to-write`"
    } else if is(&["NOAUTH"]) {
        "it needs a password; set `redis.password` in nodes.yaml"
    } else {
        return None;
    })
}
