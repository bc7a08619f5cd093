//! The proxy at the edge: its cache, its origin, TLS, signals and limits.

mod cache;
mod certificates;
mod coherence;
mod framing;
mod limits;
mod mock;
mod origin;
mod presence;
mod proxy;
mod refusals;
mod signals;
mod slow;
mod support;
mod tls;
mod variants;
