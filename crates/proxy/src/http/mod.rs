//! What every listener shares.
//!
//! `server` accepts a connection and wraps it in a `limited_stream`. `http1` or `http2` then reads
//! requests from it, and gives each to the front end's `handler` as an `exchange`. `close` ends the
//! connection. Every time-out on a body goes by the connection's `progress`.
//!
//! | Other modules | Job |
//! |---|---|
//! | `head`, `refusal` | a reply's status and headers, and a reply that reports an error |
//! | `ranges`, `content_md5` | the headers that they are named for |
//! | `exact_key` | a key that a query names |
//! | `form` | a body that is a browser's form |
//! | `client`, `rate` | who is asking, and how often they may |
//! | `sockets`, `tls` | the listening sockets, and their certificate |
//! | `in_flight` | counting connections and requests, and draining them |
//! | `frames` | finding the body bytes in HTTP/2's output |

pub mod client;
mod close;
pub mod content_md5;
pub mod exact_key;
pub mod exchange;
pub mod form;
mod frames;
pub mod handler;
mod head;
mod http1;
mod http2;
pub mod in_flight;
mod limited_stream;
pub mod progress;
pub mod ranges;
pub mod rate;
pub mod refusal;
pub mod server;
pub mod sockets;
pub mod tls;

use http::HeaderName;

/// On the reply to a write: how many owners are known to hold it.
pub const COPIES: HeaderName = HeaderName::from_static(thumbring_protocol::public::header::COPIES);
