//! The public listener as a stand-in for NGINX: compared with a real one, run behind one, and
//! given the settings that people carry over from it.

mod access_log;
mod conditional_writes;
mod cors;
mod differential;
mod forms;
mod forwarding;
mod headers;
mod media_types;
mod paths;
mod pipelining;
mod signed_urls;
mod support;
mod upstream;
