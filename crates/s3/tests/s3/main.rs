//! The protocol, tested through the crate's public items.

mod bodies;
mod documents;
mod exercise;
mod forms;
mod mutations;
mod replies;
mod routing;
mod settings;
mod signatures;
mod support;
