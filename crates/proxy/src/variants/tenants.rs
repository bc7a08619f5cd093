//! What each tenant's renders have cost: its strikes, its allowance in the log, and its figures.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{StatusCode, header};
use parking_lot::Mutex;
use thumbring_ring::Key;

use crate::config::Patience;
use crate::http::refusal::Refusal;
use crate::metrics::{METRICS, RenderCounts};

/// Past this the less busy half is forgotten, which can only be in their favour.
const MAX_TENANTS: usize = 4096;
const MAX_STRIKES: usize = 1024;
const NAMED_IN_METRICS: usize = 5;
const LONGEST_LABEL: usize = 64;
const LINES_A_MINUTE: u32 = 10;
const MINUTE: Duration = Duration::from_secs(60);
/// What a request counts for at least, so that a tenant who is refused a lot stays in view.
const LEAST_COST: Duration = Duration::from_millis(1);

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

#[derive(Default)]
pub struct Tenants(Mutex<HashMap<Tenant, Account>>);

struct Account {
    /// When each ended, in order.
    strikes: VecDeque<(Instant, Stage)>,
    counts: RenderCounts,
    /// Seconds of work, halved each minute since the time beside it.
    load: (f64, Instant),
    /// Since when failures have been counted, and how many.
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
    /// Slow renders do not bar a fetch, which may yet lead to a variant that is cached.
    pub fn admit(
        &self,
        tenant: &Tenant,
        stage: Stage,
        patience: &Patience,
        now: Instant,
    ) -> Result<(), Refusal> {
        let wait = || {
            let accounts = self.0.lock();
            let strikes = accounts.get(tenant)?.strikes.iter().rev();
            let mut strikes = strikes.filter(|it| stage == Stage::Render || it.1 != Stage::Render);
            let (oldest, _) = strikes.nth(usize::from(patience.strikes).checked_sub(1)?)?;
            let wait = (*oldest + patience.window).duration_since(now);
            (!wait.is_zero()).then(|| wait.as_secs_f64().ceil() as u64)
        };
        let Some(seconds) = wait() else {
            return Ok(());
        };
        let slow = humantime::format_duration(patience.slow);
        let cause = format!("too many of this tenant's renders or fetches took over {slow}");
        Err(Refusal {
            header: Some((header::RETRY_AFTER, seconds.into())),
            ..Refusal::new(StatusCode::TOO_MANY_REQUESTS, cause)
        })
    }

    /// Notes a stage that has just ended. It earns a strike for each whole `slow` that it took, or
    /// the longest would be too few to fill a window.
    pub fn charge(
        &self,
        tenant: &Tenant,
        stage: Stage,
        took: Duration,
        patience: &Patience,
        now: Instant,
    ) {
        if stage == Stage::Fetch && took < patience.slow {
            return;
        }
        self.with(tenant, now, |account| {
            let new = match stage {
                Stage::Render => {
                    account.counts.busy += took;
                    took
                }
                // One stall holds up many fetches, and counts once.
                Stage::Fetch => {
                    let last = account.strikes.iter().rfind(|it| it.1 == Stage::Fetch);
                    last.map_or(took, |it| took.min(now.duration_since(it.0)))
                }
            };
            account.add_load(new, now);
            let count = (new.div_duration_f64(patience.slow) as u8).min(patience.strikes);
            account
                .strikes
                .extend(std::iter::repeat_n((now, stage), count.into()));
            account
                .strikes
                .drain(..account.strikes.len().saturating_sub(MAX_STRIKES));
        });
    }

    /// Counts how a render ended, and logs a failure unless the tenant has had its fill of those.
    pub fn conclude(&self, tenant: &Tenant, key: &Key, refusal: Option<&Refusal>) {
        METRICS.variants.count(refusal);
        if let Some((refusal, unlogged)) = refusal.zip(self.count(tenant, refusal, Instant::now()))
        {
            let (name, status) = (key.encoded_name(), refusal.status.as_u16());
            let others = format!(" ({unlogged} earlier failures of this tenant were not logged)");
            let others = if unlogged > 0 { &*others } else { "" };
            tracing::warn!("tenant {tenant}: /{name} got {status}: {refusal}{others}");
        }
    }

    /// If it is to be logged, returns how many failures were not since the last that was.
    fn count(&self, tenant: &Tenant, refusal: Option<&Refusal>, now: Instant) -> Option<u64> {
        self.with(tenant, now, |account| {
            account.add_load(LEAST_COST, now);
            account.counts.add(refusal);
            refusal.filter(|refusal| !refusal.is_client_gone())?;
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
        let accounts = self.0.lock();
        let ranked = by_load(&accounts, Instant::now());
        let busiest = ranked.iter().take(NAMED_IN_METRICS).map(|tenant| {
            let label = &tenant.0[..tenant.0.len().min(LONGEST_LABEL)];
            (label, &accounts[tenant].counts)
        });
        METRICS.variants.show_tenants(busiest);
    }

    fn with<T>(&self, tenant: &Tenant, now: Instant, act: impl FnOnce(&mut Account) -> T) -> T {
        let mut accounts = self.0.lock();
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
    const PATIENCE: Patience = Patience {
        slow: Duration::from_secs(5),
        strikes: 3,
        window: MINUTE,
    };

    fn tenant(key: &str) -> Tenant {
        Tenant::of(&Key::public(key.as_bytes()))
    }

    fn retry_after(tenants: &Tenants, key: &str, stage: Stage, now: Instant) -> Option<String> {
        let refusal = tenants.admit(&tenant(key), stage, &PATIENCE, now).err()?;
        Some(refusal.header?.1.to_str().unwrap().to_owned())
    }

    #[test]
    fn a_tenant_is_the_first_folder_in_a_form_that_is_safe_to_show() {
        let names = ["shop/a/b", "a.jpg", "b.jpg", "\"é\n/x"].map(|key| tenant(key).to_string());
        assert_eq!(names, ["shop", "/", "/", "%22%C3%A9%0A"]);
    }

    #[test]
    fn strikes_bar_one_tenant_until_the_oldest_leaves_the_window() {
        let (tenants, zero) = (Tenants::default(), Instant::now());
        let at = |seconds| zero + SECOND * seconds;
        let charge =
            |took, now| tenants.charge(&tenant("a/x"), Stage::Render, took, &PATIENCE, now);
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
        let (tenants, zero) = (Tenants::default(), Instant::now());
        for stalls in 1..=3 {
            let now = zero + SLOW * stalls;
            for _ in 0..10 {
                tenants.charge(&tenant("a/x"), Stage::Fetch, SLOW, &PATIENCE, now);
            }
            let wait = retry_after(&tenants, "a/x", Stage::Fetch, now);
            assert_eq!(wait.is_some(), stalls == 3);
        }
    }

    #[test]
    fn renders_too_long_for_several_to_fit_the_window_are_refused_too() {
        let (tenants, now) = (Tenants::default(), Instant::now());
        tenants.charge(&tenant("a/x"), Stage::Render, 9 * MINUTE, &PATIENCE, now);
        let wait = retry_after(&tenants, "a/x", Stage::Render, now);
        assert_eq!(wait.as_deref(), Some("60"));
    }

    #[test]
    fn each_tenant_has_its_own_allowance_in_the_log() {
        let (tenants, now, failure) = (Tenants::default(), Instant::now(), Refusal::not_found());
        let fail = |key, now| tenants.count(&tenant(key), Some(&failure), now);
        assert_eq!((0..25).filter_map(|_| fail("a/x", now)).count(), 10);
        assert_eq!(fail("b/x", now), Some(0));
        assert_eq!(fail("a/x", now + MINUTE), Some(15));
    }

    #[test]
    fn a_crowd_of_tenants_takes_bounded_memory_and_frees_no_offender() {
        let (tenants, now) = (Tenants::default(), Instant::now());
        for _ in 0..3 {
            tenants.charge(&tenant("a/x"), Stage::Render, SLOW, &PATIENCE, now);
        }
        for number in 0..3 * MAX_TENANTS {
            tenants.count(&tenant(&format!("{number}/x")), None, now);
        }
        assert!(tenants.0.lock().len() <= MAX_TENANTS);
        assert!(retry_after(&tenants, "a/x", Stage::Render, now).is_some());
    }
}
