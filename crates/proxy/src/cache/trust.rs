//! For how long a cached file may be served without asking a node.
//!
//! Any entry is good for just under a second after a node vouched for it. It stays good for longer
//! only while this proxy can show that it has heard every purge from every live proxy since then.
//! All times are this proxy's own, so no other clock matters.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// How far behind another proxy's writes this one may be.
const LAG: Duration = Duration::from_millis(900);
/// A proxy that neither posts nor probes any node for this long is taken to have stopped.
const GONE_AFTER: Duration = Duration::from_secs(2);

/// The terms on which an entry was vouched for.
#[derive(Debug, Clone, Copy)]
pub struct Lease {
    /// When the fetch began. The answer is at least that recent.
    pub since: Instant,
    until: Instant,
    /// Whether writes to the cluster can end it early.
    follows_purges: bool,
}

impl Lease {
    /// For a file from an owner that is up.
    pub fn followed(since: Instant, at_most: Duration) -> Self {
        Self {
            since,
            until: since + at_most,
            follows_purges: true,
        }
    }

    /// For a file that no owner that is up could vouch for.
    pub fn brief(since: Instant) -> Self {
        Self::fixed(since, LAG)
    }

    /// For a file whose origin says how long it may be kept.
    pub fn fixed(since: Instant, time: Duration) -> Self {
        Self {
            follows_purges: false,
            ..Self::followed(since, time)
        }
    }
}

/// The span of time for which every purge has been heard, in microseconds from `zero`.
pub struct Trust {
    zero: Instant,
    from: AtomicU64,
    to: AtomicU64,
}

impl Default for Trust {
    fn default() -> Self {
        Self {
            zero: Instant::now(),
            from: AtomicU64::new(u64::MAX),
            to: AtomicU64::new(0),
        }
    }
}

impl Trust {
    pub fn allows(&self, lease: &Lease, now: Instant) -> bool {
        now < lease.until
            && (!lease.follows_purges || now < lease.since + LAG || {
                // `to` is read first and written last, so a new span is never seen with an old start.
                let to = self.to.load(Ordering::Acquire);
                self.micros(now) < to + LAG.as_micros() as u64
                    && self.micros(lease.since) >= self.from.load(Ordering::Acquire)
            })
    }

    pub fn micros(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.zero).as_micros() as u64
    }

    pub fn publish(&self, hearing: &Hearing) {
        self.from.store(hearing.from, Ordering::Release);
        self.to.store(hearing.covered_to(), Ordering::Release);
    }
}

/// What the reader of the purge stream has heard. Times are as [`Trust::micros`] gives them.
///
/// This proxy's own heartbeats serve as the stream's clock: whatever follows one in the stream was
/// posted after it was sent. A proxy composes a message only once its last one is in the stream, and
/// puts in it every purge that it owes. So a message covers the time up to the heartbeat of ours
/// that came before that proxy's previous message.
pub struct Hearing {
    me: u32,
    from: u64,
    /// When the latest heartbeat of ours that has come back was sent.
    mark: u64,
    others: HashMap<u32, Other>,
}

struct Other {
    next_number: u64,
    last_mark: u64,
    covered_to: u64,
    alive_at: u64,
}

impl Hearing {
    pub fn new(me: u32, now: u64) -> Self {
        Self {
            me,
            from: now,
            mark: 0,
            others: HashMap::new(),
        }
    }

    /// Call once the message's purges are applied. `sent` has meaning only in our own.
    pub fn heard(&mut self, proxy: u32, number: u64, sent: u64, now: u64) {
        if proxy == self.me {
            self.mark = self.mark.max(sent);
            return;
        }
        let mark = self.mark;
        let other = self.other(proxy, now);
        other.covered_to = std::mem::replace(&mut other.last_mark, mark);
        if std::mem::replace(&mut other.next_number, number.wrapping_add(1)) != number {
            self.from = now;
        }
    }

    /// Takes in which proxies the nodes have heard from. That is how one that cannot reach Redis at
    /// all is known to exist.
    pub fn roll_call(&mut self, live: impl Iterator<Item = u32>, now: u64) {
        for proxy in live {
            if proxy != self.me {
                self.other(proxy, now);
            }
        }
        let before = self.others.len();
        let gone_after = GONE_AFTER.as_micros() as u64;
        self.others
            .retain(|_, other| now.saturating_sub(other.alive_at) < gone_after);
        // It may have died owing a purge.
        if self.others.len() < before {
            self.from = now;
        }
    }

    fn covered_to(&self) -> u64 {
        self.others
            .values()
            .map(|other| other.covered_to)
            .fold(self.mark, u64::min)
    }

    fn other(&mut self, proxy: u32, now: u64) -> &mut Other {
        let other = self.others.entry(proxy).or_insert(Other {
            next_number: 1,
            last_mark: 0,
            covered_to: 0,
            alive_at: now,
        });
        other.alive_at = now;
        other
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ME: u32 = 1;
    const OTHER: u32 = 2;

    struct Story {
        trust: Trust,
        hearing: Hearing,
        millis: u64,
        number: u64,
    }

    impl Story {
        /// Two proxies have beaten for a second, and a file has just been cached.
        fn begin() -> (Self, Lease) {
            let mut story = Self {
                trust: Trust::default(),
                hearing: Hearing::new(ME, 0),
                millis: 0,
                number: 0,
            };
            story.pass(1000, &[ME, OTHER], &[OTHER]);
            let lease = Lease::followed(story.now(), Duration::from_secs(60));
            (story, lease)
        }

        fn pass(&mut self, millis: u64, posting: &[u32], probing: &[u32]) {
            for _ in 0..millis / 100 {
                self.millis += 100;
                let now = self.millis * 1000;
                self.number += u64::from(posting.contains(&OTHER));
                for &proxy in posting {
                    self.hearing.heard(proxy, self.number, now, now);
                }
                self.hearing.roll_call(probing.iter().copied(), now);
                self.trust.publish(&self.hearing);
            }
        }

        fn now(&self) -> Instant {
            self.trust.zero + Duration::from_millis(self.millis)
        }

        fn allows(&self, lease: &Lease) -> bool {
            self.trust.allows(lease, self.now())
        }
    }

    #[test]
    fn an_entry_lasts_to_its_age_while_all_are_heard() {
        let (mut story, lease) = Story::begin();
        story.pass(59_900, &[ME, OTHER], &[OTHER]);
        assert!(story.allows(&lease));
        story.pass(100, &[ME, OTHER], &[OTHER]);
        assert!(!story.allows(&lease));
    }

    #[test]
    fn silence_from_anyone_ends_trust_within_a_second_until_it_resumes_with_no_gap() {
        for posting in [&[ME][..], &[OTHER], &[]] {
            let (mut story, lease) = Story::begin();
            story.pass(3000, &[ME, OTHER], &[OTHER]);
            story.pass(900, posting, &[OTHER]);
            assert!(!story.allows(&lease), "{posting:?}");
            story.pass(300, &[ME, OTHER], &[OTHER]);
            assert!(story.allows(&lease), "{posting:?}");
        }
    }

    #[test]
    fn a_gap_or_a_death_ends_trust_in_earlier_entries_only() {
        for dies in [false, true] {
            let (mut story, earlier) = Story::begin();
            let posting: &[u32] = if dies { &[ME] } else { &[ME, OTHER] };
            story.number += 1;
            story.pass(3000, posting, &[]);
            let later = Lease::followed(story.now(), Duration::from_secs(60));
            story.pass(3000, posting, &[]);
            assert!(!story.allows(&earlier));
            assert!(story.allows(&later));
        }
    }

    #[test]
    fn a_proxy_known_only_to_the_nodes_ends_trust() {
        let (mut story, lease) = Story::begin();
        story.pass(3000, &[ME, OTHER], &[OTHER]);
        story.pass(100, &[ME, OTHER], &[OTHER, 3]);
        assert!(!story.allows(&lease));
    }
}
