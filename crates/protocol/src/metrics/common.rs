//! The metrics that both nodes and proxies have.

use prometheus::IntCounter;
use thumbring_ring::{Phase, RingState};

use super::Registry;
use crate::bus::Bus;

impl Registry {
    pub fn show_ring(&self, state: Option<&RingState>) {
        let epoch = self.gauge("thumbring_ring_epoch", "The epoch of the ring state in use");
        epoch.set(state.map_or(0, |state| state.epoch as i64));
        let help = "1 for the phase of the ring state in use";
        let phases = self.gauges("thumbring_ring_phase", help, &["phase"]);
        for phase in [Phase::Stable, Phase::Migrating, Phase::Cleaning] {
            let series = phases.with_label_values(&[phase.to_string()]);
            series.set(state.is_some_and(|state| state.phase == phase).into());
        }
    }

    /// A cluster that runs without Redis has no series for it.
    pub fn show_redis(&self, bus: Option<&Bus>) {
        if let Some(bus) = bus {
            let up = self.gauge("thumbring_redis_up", "1 while Redis answers this process");
            up.set(bus.is_up().into());
        }
    }

    pub(crate) fn redis_errors(&self) -> IntCounter {
        let help = "Redis commands and connection attempts that failed";
        self.counter("thumbring_redis_errors_total", help)
    }
}
