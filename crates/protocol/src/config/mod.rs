//! Reading configuration. Every error names the file, the line and the remedy.

mod nodes;
mod redis;
mod setting;
mod source;

pub use self::redis::RedisConfig;
pub use nodes::{NodeEntry, NodesConfig, Repair, Storage, read_layout};
pub use setting::{Address, Setting, Size, Value, setting, unique_keys};
pub use source::{Error, Source};
