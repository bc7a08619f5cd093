//! The rings, sampled as finely as a screen can show them however many points they have.

use serde::Serialize;
use thumbring_ring::{Layout, NodeId, Ring, RingState, Span};

/// 2,048 slices, each under a pixel wide.
const SLICE_BITS: u32 = 11;
/// Any further copies would be drawn too thin to see.
const MAX_BANDS: usize = 3;

#[derive(Serialize)]
pub struct Drawing {
    current: Vec<Band>,
    previous: Option<Vec<Band>>,
}

/// The primaries, or the holders of the second or third copies, in order round the ring.
type Band = Vec<Run>;

/// A node, and where its run starts and ends as fractions of a turn.
#[derive(Serialize)]
struct Run(NodeId, f64, f64);

impl Drawing {
    pub fn of(state: &RingState) -> Self {
        Self {
            current: bands(&state.current),
            previous: state.previous.as_ref().map(bands),
        }
    }
}

fn bands(layout: &Layout) -> Vec<Band> {
    let ring = Ring::new(layout);
    let mut bands: Vec<Band> = Vec::new();
    bands.resize_with(layout.copies.min(MAX_BANDS), Band::new);
    let mut from = 0.0;
    for slice in Span::ALL.cut(SLICE_BITS) {
        let to = from + slice.share();
        let middle = slice.first.midpoint(slice.last);
        for (band, owner) in bands.iter_mut().zip(ring.owners(middle)) {
            match band.last_mut() {
                Some(Run(id, _, end)) if id == owner => *end = to,
                _ => band.push(Run(owner.clone(), from, to)),
            }
        }
        from = to;
    }
    bands
}
