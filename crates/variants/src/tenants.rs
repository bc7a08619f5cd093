//! An account for each tenant: the strikes that throttle it, its rate limit in the log, and its
//! metrics.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_ring::Key;
use tokio::time::Instant;

use crate::config::ThrottlePolicy;
use crate::error::Error;
use crate::metrics::{METRICS, RenderCounts};

/// At this many, the less busy half of the accounts is dropped. That never throttles a tenant.
const MAX_TENANTS: usize = 4096;
const MAX_STRIKES: usize = 1024;
const NAMED_IN_METRICS: usize = 5;
const MAX_LABEL_BYTES: usize = 64;
const LINES_A_MINUTE: u32 = 10;
const MINUTE: Duration = Duration::from_secs(60);
/// The least load that a request adds, so that a tenant that is often refused stays in the metrics.
const MIN_LOAD: Duration = Duration::from_millis(1);

/// A key's first path segment, percent-encoded. Keys in no folder share the tenant `/`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tenant(Arc<str>);

impl Tenant {
    pub fn of(key: &Key) -> Self {
        let name = key.encoded_name().to_string();
        Self(name.split_once('/').map_or("/", |parts| parts.0).into())
    }
}

impl fmt::Display for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Fetch,
    Render,
}

pub struct Tenants {
    accounts: Mutex<HashMap<Tenant, Account>>,
    /// Words a failure for the log.
    describe: fn(&Error) -> String,
}

struct Account {
    /// When each slow stage ended, oldest first.
    strikes: VecDeque<(Instant, Stage)>,
    counts: RenderCounts,
    /// Seconds of work, and when they were measured. They decay with a half-life of one minute.
    load: (f64, Instant),
    /// When the current minute of logging began, and how many failures have been logged in it.
    failures: (Instant, u32),
    unlogged: u64,
}

impl Account {
    fn load(&self, now: Instant) -> f64 {
        let minutes = now.duration_since(self.load.1).div_duration_f64(MINUTE);
        self.load.0 * 0.5_f64.powf(minutes)
    }

    fn add_load(&mut self, took: Duration, now: Instant) {
        self.load = (self.load(now) + took.as_secs_f64(), now);
    }
}

impl Tenants {
    pub fn new(describe: fn(&Error) -> String) -> Self {
        let accounts = Mutex::default();
        Self { accounts, describe }
    }

    /// Refuses a tenant that is throttled. Slow renders do not count against a fetch, since the
    /// fetch may lead to a variant that is cached.
    pub fn admit(
        &self,
        tenant: &Tenant,
        stage: Stage,
        policy: &ThrottlePolicy,
        now: Instant,
    ) -> Result<(), Error> {
        let wait = || {
            let accounts = self.accounts.lock();
            let strikes = accounts.get(tenant)?.strikes.iter().rev();
            let mut strikes = strikes.filter(|it| stage == Stage::Render || it.1 != Stage::Render);
            let (oldest, _) = strikes.nth(usize::from(policy.strikes).checked_sub(1)?)?;
            let wait = (*oldest + policy.window).duration_since(now);
            (!wait.is_zero()).then(|| wait.as_secs_f64().ceil() as u64)
        };
        match wait() {
            None => Ok(()),
            Some(retry_after_seconds) => Err(Error::Throttled {
                slow: policy.slow,
                retry_after_seconds,
            }),
        }
    }

    /// Charges a stage that has just ended. It earns a strike for each whole `slow` that it took.
    /// With one strike each, very long stages would never fit often enough into one window.
    pub fn charge(
        &self,
        tenant: &Tenant,
        stage: Stage,
        took: Duration,
        policy: &ThrottlePolicy,
        now: Instant,
    ) {
        if stage == Stage::Fetch && took < policy.slow {
            return;
        }
        self.with_account(tenant, now, |account| {
            let new = match stage {
                Stage::Render => {
                    account.counts.processor_time += took;
                    took
                }
                // One stall holds up many fetches, and counts once.
                Stage::Fetch => {
                    let last = account.strikes.iter().rfind(|it| it.1 == Stage::Fetch);
                    last.map_or(took, |it| took.min(now.duration_since(it.0)))
                }
            };
            account.add_load(new, now);
            let count = (new.div_duration_f64(policy.slow) as u8).min(policy.strikes);
            account
                .strikes
                .extend(std::iter::repeat_n((now, stage), count.into()));
            account
                .strikes
                .drain(..account.strikes.len().saturating_sub(MAX_STRIKES));
        });
    }

    /// Counts how a render ended. Logs a failure, up to [`LINES_A_MINUTE`] for each tenant.
    pub fn record(&self, tenant: &Tenant, key: &Key, error: Option<&Error>) {
        METRICS.count(error);
        if let Some((error, unlogged)) = error.zip(self.count(tenant, error, Instant::now())) {
            let (name, failure) = (key.encoded_name(), (self.describe)(error));
            let others = format!(" ({unlogged} earlier failures of this tenant were not logged)");
            let others = if unlogged > 0 { &*others } else { "" };
            tracing::warn!("tenant {tenant}: /{name} got {failure}{others}");
        }
    }

    /// Returns `Some` if the failure is to be logged, with how many before it were left out.
    fn count(&self, tenant: &Tenant, error: Option<&Error>, now: Instant) -> Option<u64> {
        self.with_account(tenant, now, |account| {
            account.add_load(MIN_LOAD, now);
            account.counts.add(error);
            error.filter(|error| !matches!(error, Error::ClientGone))?;
            if now.duration_since(account.failures.0) >= MINUTE {
                account.failures = (now, 0);
            }
            if account.failures.1 == LINES_A_MINUTE {
                account.unlogged += 1;
                return None;
            }
            account.failures.1 += 1;
            Some(std::mem::take(&mut account.unlogged))
        })
    }

    pub fn show_busiest(&self) {
        let accounts = self.accounts.lock();
        let ranked = by_load(&accounts, Instant::now());
        let busiest = ranked.iter().take(NAMED_IN_METRICS).map(|tenant| {
            let label = &tenant.0[..tenant.0.len().min(MAX_LABEL_BYTES)];
            (label, &accounts[tenant].counts)
        });
        METRICS.show_tenants(busiest);
    }

    fn with_account<T>(
        &self,
        tenant: &Tenant,
        now: Instant,
        act: impl FnOnce(&mut Account) -> T,
    ) -> T {
        let mut accounts = self.accounts.lock();
        if accounts.len() == MAX_TENANTS && !accounts.contains_key(tenant) {
            for idle in &by_load(&accounts, now)[MAX_TENANTS / 2..] {
                accounts.remove(idle);
            }
        }
        act(accounts.entry(tenant.clone()).or_insert(Account {
            strikes: VecDeque::new(),
            counts: RenderCounts::default(),
            load: (0.0, now),
            failures: (now, 0),
            unlogged: 0,
        }))
    }
}

/// The busiest first.
fn by_load(accounts: &HashMap<Tenant, Account>, now: Instant) -> Vec<Tenant> {
    let loads = accounts.iter().map(|(tenant, it)| (it.load(now), tenant));
    let mut loads: Vec<_> = loads.collect();
    loads.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    loads.into_iter().map(|it| it.1.clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const SLOW: Duration = Duration::from_secs(6);
    const POLICY: ThrottlePolicy = ThrottlePolicy {
        slow: Duration::from_secs(5),
        strikes: 3,
        window: MINUTE,
    };

    fn tenant(key: &str) -> Tenant {
        Tenant::of(&Key::public(key.as_bytes()))
    }

    fn retry_after(tenants: &Tenants, key: &str, stage: Stage, now: Instant) -> Option<String> {
        match tenants.admit(&tenant(key), stage, &POLICY, now).err()? {
            Error::Throttled {
                retry_after_seconds,
                ..
            } => Some(retry_after_seconds.to_string()),
            other => panic!("{other}"),
        }
    }

    #[test]
    fn a_tenant_is_the_first_folder_in_a_form_that_is_safe_to_show() {
        let names = ["shop/a/b", "a.jpg", "b.jpg", "\"é\n/x"].map(|key| tenant(key).to_string());
        assert_eq!(names, ["shop", "/", "/", "%22%C3%A9%0A"]);
    }

    #[test]
    fn strikes_bar_one_tenant_until_the_oldest_leaves_the_window() {
        let (tenants, zero) = (Tenants::new(Error::to_string), Instant::now());
        let at = |seconds| zero + SECOND * seconds;
        let charge = |took, now| tenants.charge(&tenant("a/x"), Stage::Render, took, &POLICY, now);
        let wait = |now| retry_after(&tenants, "a/y", Stage::Render, now);
        for (took, seconds) in [(SLOW, 0), (SLOW, 10), (SECOND, 15), (SLOW, 20)] {
            assert_eq!(wait(at(seconds)), None);
            charge(took, at(seconds));
        }
        assert_eq!(wait(at(20)).as_deref(), Some("40"));
        assert_eq!(retry_after(&tenants, "b/x", Stage::Render, at(20)), None);
        assert_eq!(retry_after(&tenants, "a/x", Stage::Fetch, at(20)), None);
        assert_eq!(wait(at(60)), None);
        charge(SLOW, at(66));
        assert_eq!(wait(at(66)).as_deref(), Some("4"));
    }

    #[test]
    fn one_stall_is_one_strike_however_many_fetches_it_held_up() {
        let (tenants, zero) = (Tenants::new(Error::to_string), Instant::now());
        for stalls in 1..=3 {
            let now = zero + SLOW * stalls;
            for _ in 0..10 {
                tenants.charge(&tenant("a/x"), Stage::Fetch, SLOW, &POLICY, now);
            }
            let wait = retry_after(&tenants, "a/x", Stage::Fetch, now);
            assert_eq!(wait.is_some(), stalls == 3);
        }
    }

    #[test]
    fn renders_too_long_for_several_to_fit_the_window_are_refused_too() {
        let (tenants, now) = (Tenants::new(Error::to_string), Instant::now());
        tenants.charge(&tenant("a/x"), Stage::Render, 9 * MINUTE, &POLICY, now);
        let wait = retry_after(&tenants, "a/x", Stage::Render, now);
        assert_eq!(wait.as_deref(), Some("60"));
    }

    #[test]
    fn each_tenant_has_its_own_allowance_in_the_log() {
        let (tenants, now, failure) = (
            Tenants::new(Error::to_string),
            Instant::now(),
            Error::Overloaded,
        );
        let fail = |key, now| tenants.count(&tenant(key), Some(&failure), now);
        assert_eq!((0..25).filter_map(|_| fail("a/x", now)).count(), 10);
        assert_eq!(fail("b/x", now), Some(0));
        assert_eq!(fail("a/x", now + MINUTE), Some(15));
    }

    #[test]
    fn a_crowd_of_tenants_takes_bounded_memory_and_frees_no_offender() {
        let (tenants, now) = (Tenants::new(Error::to_string), Instant::now());
        for _ in 0..3 {
            tenants.charge(&tenant("a/x"), Stage::Render, SLOW, &POLICY, now);
        }
        for number in 0..3 * MAX_TENANTS {
            tenants.count(&tenant(&format!("{number}/x")), None, now);
        }
        assert!(tenants.accounts.lock().len() <= MAX_TENANTS);
        assert!(retry_after(&tenants, "a/x", Stage::Render, now).is_some());
    }
}
