//! Reading configuration. Every error and warning names the file, the line and the remedy.

mod advice;
mod nodes;
mod redis;
mod setting;
mod source;
mod variables;
mod walk;
mod warnings;

pub use self::redis::RedisConfig;
pub use nodes::{NodeEntry, NodesConfig, Repair, Storage, read_layout};
pub use setting::{Address, Setting, Size, Value, one_or_more, setting, unique_keys};
pub use source::{Error, Source};
pub use warnings::Warning;
