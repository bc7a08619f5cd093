//! Finding out whether Redis can do what Thumbring needs of it, and saying why not.

use std::sync::LazyLock;

use redis::Script;

use super::{Bus, Error};

/// Stores nothing, but is refused wherever a write or a script with two keys would be.
static CHECK: LazyLock<Script> =
    LazyLock::new(|| Script::new("redis.call('SET', KEYS[1], '', 'XX') return 1"));

impl Bus {
    /// Fails if Redis is out of reach, and also if it answers reads but refuses events. A failure
    /// closes the connection, so give this a [`Bus::separate`] one.
    pub async fn check(&self) -> Result<(), Error> {
        let mut check = CHECK.key(self.key("check"));
        check.key(self.key("check-slot"));
        self.invoke::<u8>(&check).await.map(drop)
    }
}

/// The cause and the remedy of an error that only an operator can end.
pub(super) fn explain(error: &redis::RedisError) -> Option<&'static str> {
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
