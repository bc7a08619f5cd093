//! Loading a `nodes.yaml` from memory, and the fixed seed of the property tests.

use proptest::test_runner::{Config, RngSeed};
use thumbring_config::Error;
use thumbring_protocol::config::NodesConfig;

/// Five lines, ending in the node list so that a test can append a node or a setting.
pub const MINIMAL: &str = "\
redis: redis://127.0.0.1:6379
secret: hunter2
nodes:
  - { id: a, address: \"127.0.0.1:7001\" }
  - { id: b, address: \"127.0.0.1:7002\" }
";

pub fn load(bytes: impl AsRef<[u8]>) -> Result<NodesConfig, Error> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nodes.yaml");
    std::fs::write(&path, bytes).unwrap();
    NodesConfig::load(&path)
}

pub fn with(lines: &str) -> String {
    format!("{MINIMAL}{lines}\n")
}

pub fn with_secret(secret: &str) -> String {
    MINIMAL.replace("hunter2", secret)
}

pub fn with_redis(redis: &str) -> String {
    MINIMAL.replace("redis://127.0.0.1:6379", redis)
}

pub fn cases(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
