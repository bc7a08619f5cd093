//! Released implementations of [`Setting`] for the ring's types. The orphan rule allows them only
//! here, and they are this crate's only use of `thumbring_ring`.

use thumbring_ring::{NodeId, Placement};

use crate::Setting;

macro_rules! names {
    ($($type:ty),*) => {$(
        impl Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse().map_err(|error| format!("found {text:?}, {error}"))
            }
        }
    )*};
}
names!(NodeId, Placement);
