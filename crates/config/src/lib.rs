//! Reading Thumbring's YAML settings, with errors that name the file, the line and the remedy.
//!
//! This crate must not know what any setting means. Each crate that has settings declares them
//! with serde, and reads each single value through [`setting`] or [`Value`].
//!
//! - `source`: a [`Source`] is one document. It parses into any type, and makes each [`Error`].
//! - `setting`: the [`Setting`] trait, and the functions that connect it to serde.
//! - `values` and `secret`: numbers, times, paths, [`Size`], [`Address`] and [`Secret`].
//! - `variables`: `${NAME}` in a value.
//! - `review` and `warning`: finding values that load but are probably mistakes. Each gives a
//!   [`Warning`].
//! - `advice` rewords the YAML reader's errors, and `walk` finds a value's line.
//!
//! ```
//! use thumbring_config::{Size, Source, Value};
//!
//! #[derive(Debug, serde::Deserialize)]
//! struct Cache {
//!     memory: Value<Size>,
//! }
//!
//! let read = |text: &str| Source::received("cache.yaml", text.as_bytes())?.parse::<Cache>();
//! assert_eq!(read("memory: 2KiB").unwrap().memory.0, Size(2048));
//! assert_eq!(read("memory: plenty").unwrap_err().line, Some(1));
//! ```

mod advice;
#[cfg(feature = "compat")]
mod compat;
mod review;
mod secret;
mod setting;
mod source;
mod values;
mod variables;
mod walk;
mod warning;

pub use secret::Secret;
pub use setting::{Setting, Value, one_or_more, setting, unique_keys};
pub use source::{Error, Source};
pub use values::{Address, Size};
pub use warning::Warning;
