//! The S3 listener.

mod bad_input;
mod buckets;
mod clients;
mod copies;
mod directory;
mod forms;
mod in_process;
mod listener;
mod listing;
mod multipart;
mod objects;
mod plain;
mod support;
