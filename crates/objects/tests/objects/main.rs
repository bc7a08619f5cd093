//! The API with no nodes, over an origin that lives in memory and with paused time.

mod reads;
mod support;
mod uploads;
