//! For how long a cached object may be served without asking a node.
//!
//! Any entry is good for just under a second after a node confirmed it. It stays good for longer
//! only while this proxy can show that it has received every purge from every live proxy since then.
//! All times are this proxy's own, so no other clock matters.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

/// How far behind another proxy's writes this one may be.
const LAG: Duration = Duration::from_millis(900);
/// A proxy that neither publishes nor probes any node for this long is taken to have stopped.
const GONE_AFTER: Duration = Duration::from_secs(2);

/// How long an entry may be served.
#[derive(Debug, Clone, Copy)]
pub struct Lease {
    /// When the fetch began. The answer is at least that recent.
    since: Instant,
    until: Instant,
    /// Whether it ends early if this proxy may have missed a purge.
    follows_purges: bool,
}

impl Lease {
    /// For an object that an owner that is up has confirmed.
    pub fn until_purged(since: Instant, at_most: Duration) -> Self {
        Self {
            since,
            until: since + at_most,
            follows_purges: true,
        }
    }

    /// For an object that no such owner has confirmed.
    pub fn brief(since: Instant) -> Self {
        Self::fixed(since, LAG)
    }

    /// For an object whose origin says how long it may be kept.
    pub fn fixed(since: Instant, time: Duration) -> Self {
        Self {
            follows_purges: false,
            ..Self::until_purged(since, time)
        }
    }
}

/// The span of time for which every purge has been received, in microseconds from `zero`.
pub struct Coverage {
    zero: Instant,
    from: AtomicU64,
    to: AtomicU64,
}

impl Default for Coverage {
    fn default() -> Self {
        Self {
            zero: Instant::now(),
            from: AtomicU64::new(u64::MAX),
            to: AtomicU64::new(0),
        }
    }
}

impl Coverage {
    pub fn allows(&self, lease: &Lease, now: Instant) -> bool {
        now < lease.until
            && (!lease.follows_purges
                || now < lease.since + LAG
                || self.is_unbroken(lease.since, now))
    }

    /// Whether every purge has been received, from `since` until a moment before `now`.
    pub fn is_unbroken(&self, since: Instant, now: Instant) -> bool {
        // `to` is read first and written last, so a new span is never seen with an old start.
        let to = self.to.load(Ordering::Acquire);
        self.micros(now) < to + LAG.as_micros() as u64
            && self.micros(since) >= self.from.load(Ordering::Acquire)
    }

    pub fn micros(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.zero).as_micros() as u64
    }

    pub fn update(&self, tracker: &PurgeTracker) {
        self.from.store(tracker.from, Ordering::Release);
        self.to.store(tracker.covered_to(), Ordering::Release);
    }
}

/// Works out the [`Coverage`] from the purge stream. Times are from [`Coverage::micros`].
///
/// This proxy's own heartbeats serve as the stream's clock. Whatever follows a heartbeat in the
/// stream was published after that heartbeat was sent.
///
/// A peer composes a message only once its previous message is in the stream, and includes every
/// purge that it has queued. So a peer's message covers the time up to our last heartbeat before
/// that peer's previous message.
pub struct PurgeTracker {
    me: u32,
    from: u64,
    /// When the latest heartbeat of ours that has come back was sent.
    heartbeat: u64,
    peers: HashMap<u32, Peer>,
}

struct Peer {
    next_number: u64,
    /// Our `heartbeat` when the peer's latest message came.
    heartbeat_before_last: u64,
    covered_to: u64,
    alive_at: u64,
}

impl PurgeTracker {
    pub fn new(me: u32, now: u64) -> Self {
        Self {
            me,
            from: now,
            heartbeat: 0,
            peers: HashMap::new(),
        }
    }

    /// Call once the message's purges are applied. `sent` has meaning only in our own messages.
    pub fn received(&mut self, proxy: u32, number: u64, sent: u64, now: u64) {
        if proxy == self.me {
            self.heartbeat = self.heartbeat.max(sent);
            return;
        }
        let heartbeat = self.heartbeat;
        let peer = self.peer(proxy, now);
        peer.covered_to = std::mem::replace(&mut peer.heartbeat_before_last, heartbeat);
        if std::mem::replace(&mut peer.next_number, number.wrapping_add(1)) != number {
            self.from = now;
        }
    }

    /// Takes the proxies that the nodes have heard from. This is the only way to learn of a proxy
    /// that cannot reach Redis at all.
    pub fn note_live_proxies(&mut self, live: impl Iterator<Item = u32>, now: u64) {
        for proxy in live {
            if proxy != self.me {
                self.peer(proxy, now);
            }
        }
        let before = self.peers.len();
        let gone_after = GONE_AFTER.as_micros() as u64;
        self.peers
            .retain(|_, peer| now.saturating_sub(peer.alive_at) < gone_after);
        // A proxy that has gone may have died with a purge still queued.
        if self.peers.len() < before {
            self.from = now;
        }
    }

    fn covered_to(&self) -> u64 {
        self.peers
            .values()
            .map(|peer| peer.covered_to)
            .fold(self.heartbeat, u64::min)
    }

    fn peer(&mut self, proxy: u32, now: u64) -> &mut Peer {
        let peer = self.peers.entry(proxy).or_insert(Peer {
            next_number: 1,
            heartbeat_before_last: 0,
            covered_to: 0,
            alive_at: now,
        });
        peer.alive_at = now;
        peer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ME: u32 = 1;
    const OTHER: u32 = 2;

    struct Story {
        coverage: Coverage,
        tracker: PurgeTracker,
        millis: u64,
        number: u64,
    }

    impl Story {
        /// Two proxies have sent heartbeats for a second, and a file has just been cached.
        fn begin() -> (Self, Lease) {
            let mut story = Self {
                coverage: Coverage::default(),
                tracker: PurgeTracker::new(ME, 0),
                millis: 0,
                number: 0,
            };
            story.pass(1000, &[ME, OTHER], &[OTHER]);
            let lease = Lease::until_purged(story.now(), Duration::from_secs(60));
            (story, lease)
        }

        fn pass(&mut self, millis: u64, posting: &[u32], probing: &[u32]) {
            for _ in 0..millis / 100 {
                self.millis += 100;
                let now = self.millis * 1000;
                self.number += u64::from(posting.contains(&OTHER));
                for &proxy in posting {
                    self.tracker.received(proxy, self.number, now, now);
                }
                self.tracker.note_live_proxies(probing.iter().copied(), now);
                self.coverage.update(&self.tracker);
            }
        }

        fn now(&self) -> Instant {
            self.coverage.zero + Duration::from_millis(self.millis)
        }

        fn allows(&self, lease: &Lease) -> bool {
            self.coverage.allows(lease, self.now())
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
            let later = Lease::until_purged(story.now(), Duration::from_secs(60));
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
