//! The S3 listener.

mod bad_input;
mod buckets;
mod copies;
mod forms;
mod listener;
mod multipart;
mod objects;
mod support;
