//! The record of lost files. This is a stored format.
//!
//! A node that finds a loss writes it down, and proxies carry the record to every other node. It
//! therefore outlives the node that found it, and stands until an operator acknowledges it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use thumbring_ring::SpanSet;

/// Past this many, the oldest are forgotten.
const MAX_LOSSES: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Loss {
    /// Milliseconds since 1970.
    noticed: u64,
    /// A sentence for the operator.
    what: String,
    /// Where on the ring the files were, as far as that is known.
    #[serde(default)]
    spans: SpanSet,
    acknowledged: bool,
}

/// Losses by id. Nodes that find the same loss give it the same id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LossLog(BTreeMap<String, Loss>);

impl LossLog {
    /// Adds a loss, unless its id is known. Returns whether it was new.
    pub fn record(&mut self, id: String, noticed: u64, what: String, spans: SpanSet) -> bool {
        // Later than every other, or a slow clock would have it forgotten first.
        let latest = self.0.values().map(|loss| loss.noticed.saturating_add(1));
        let loss = Loss {
            noticed: latest.fold(noticed, u64::max),
            what,
            spans,
            acknowledged: false,
        };
        !self.0.contains_key(&id) && self.merge(Self([(id, loss)].into()))
    }

    /// Takes in another copy, in any order and any number of times. Returns whether it had news.
    pub fn merge(&mut self, other: Self) -> bool {
        let before = self.clone();
        for (id, theirs) in other.0 {
            let ours = self.0.entry(id).or_insert_with(|| theirs.clone());
            let acknowledged = ours.acknowledged || theirs.acknowledged;
            if (theirs.noticed, &theirs.what) > (ours.noticed, &ours.what) {
                *ours = theirs;
            }
            ours.acknowledged = acknowledged;
        }
        let ages = self.0.iter().map(|(id, loss)| (loss.noticed, id.clone()));
        let mut ages = Vec::from_iter(ages);
        ages.sort();
        for (_, id) in &ages[..ages.len().saturating_sub(MAX_LOSSES)] {
            self.0.remove(id);
        }
        *self != before
    }

    /// Acknowledges the losses whose ids begin with this.
    pub fn acknowledge(&mut self, prefix: &str) {
        let chosen = self.0.iter_mut().filter(|(id, _)| id.starts_with(prefix));
        chosen.for_each(|(_, loss)| loss.acknowledged = true);
    }

    /// The id and the sentence of each loss that has not been acknowledged.
    pub fn open(&self) -> impl Iterator<Item = (&str, &str)> {
        let open = self.0.iter().filter(|(_, loss)| !loss.acknowledged);
        open.map(|(id, loss)| (id.as_str(), loss.what.as_str()))
    }

    /// The same sentences alone.
    pub fn unacknowledged(&self) -> impl Iterator<Item = &str> {
        self.open().map(|(_, what)| what)
    }

    /// Where files were lost after this time, in milliseconds since 1970.
    pub fn spans_since(&self, time: u64) -> SpanSet {
        let later = self.0.values().filter(|loss| loss.noticed >= time);
        later.flat_map(|it| it.spans.spans()).copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn logs() -> impl Strategy<Value = LossLog> {
        let loss =
            (0..9_u64, "[ab]", any::<bool>()).prop_map(|(noticed, what, acknowledged)| Loss {
                noticed,
                what,
                spans: SpanSet::all(),
                acknowledged,
            });
        prop::collection::btree_map("[a-e]", loss, 0..5).prop_map(LossLog)
    }

    fn merged(first: &LossLog, second: &LossLog) -> LossLog {
        let mut merged = first.clone();
        merged.merge(second.clone());
        merged
    }

    #[test]
    fn copies_merge_to_the_same_log_in_any_order() {
        let config = Config {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        };
        proptest!(config, |(a in logs(), b in logs(), c in logs())| {
            prop_assert_eq!(merged(&a, &b), merged(&b, &a));
            prop_assert_eq!(merged(&merged(&a, &b), &c), merged(&a, &merged(&b, &c)));
            prop_assert!(!merged(&a, &b).merge(b.clone()));
        });
    }

    #[test]
    fn an_acknowledged_loss_stays_so_when_another_node_finds_it() {
        let (mut first, mut second) = (LossLog::default(), LossLog::default());
        assert!(first.record("x".into(), 1, "gone".into(), SpanSet::all()));
        first.acknowledge("");
        assert!(!first.record("x".into(), 2, "gone".into(), SpanSet::all()));
        second.record("x".into(), 2, "gone".into(), SpanSet::all());
        assert_eq!(merged(&second, &first).unacknowledged().count(), 0);
    }

    #[test]
    fn a_full_log_keeps_a_new_loss_whatever_the_clock_says() {
        let mut log = LossLog::default();
        for n in 0..MAX_LOSSES {
            log.record(n.to_string(), 1000, String::new(), SpanSet::all());
        }
        log.acknowledge("");
        assert!(log.record("new".into(), 0, "gone".into(), SpanSet::all()));
        assert_eq!(log.0.len(), MAX_LOSSES);
        assert_eq!(Vec::from_iter(log.unacknowledged()), ["gone"]);
    }
}
