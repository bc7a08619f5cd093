//! `nodes.yaml`, which nodes, proxies and the command line all read.
//!
//! [`thumbring_config`] does the reading. This module says what the settings mean.

mod nodes;
mod redis;
mod storage;

pub use self::redis::RedisConfig;
pub use nodes::{NodeEntry, NodesConfig, NodesFile, Repair, read_layout};
pub use storage::{Packing, Storage};

// Released paths.
#[doc(hidden)]
pub use thumbring_config::{Address, Error, Setting, Size, Source, Value, setting, unique_keys};
