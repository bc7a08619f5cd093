//! Fair queueing: who goes next when tenants want more slots than there are. No I/O and no clock.
//!
//! A tenant's share is the slots divided by the tenants who hold or want one. A free slot goes to
//! the tenant who holds the fewest, so a tenant may borrow slots that nobody else wants.
//!
//! A render cannot be interrupted, so a borrowed slot cannot be taken back. A tenant who is below
//! its share therefore starts on an extra slot, and the borrower starts nothing more until the
//! total is down again. At most twice the slots are ever in use.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use crate::tenants::Tenant;

/// Identifies a waiter. Later arrivals have higher tickets.
pub type Ticket = u64;

pub struct FairScheduler<W> {
    slots: usize,
    max_waiting: usize,
    /// Only the tenants who hold or want a slot.
    accounts: HashMap<Tenant, Account<W>>,
    /// The time that a tenant would have used with an even share all along. A newcomer's account
    /// starts from this, so a tenant gains nothing by leaving and coming back.
    virtual_time: Duration,
    tickets: Ticket,
}

struct Account<W> {
    running: usize,
    waiting: VecDeque<(Ticket, W)>,
    /// Breaks ties, so that long renders earn no more of the pool than short ones.
    used: Duration,
}

impl<W> FairScheduler<W> {
    pub fn new(slots: usize, max_waiting: usize) -> Self {
        Self {
            slots,
            max_waiting,
            accounts: HashMap::new(),
            virtual_time: Duration::ZERO,
            tickets: 0,
        }
    }

    pub fn join(&mut self, tenant: &Tenant, waiter: W) -> Ticket {
        self.tickets += 1;
        let account = self.accounts.entry(tenant.clone()).or_insert(Account {
            running: 0,
            waiting: VecDeque::new(),
            used: self.virtual_time,
        });
        if account.waiting.is_empty() {
            account.used = account.used.max(self.virtual_time);
        }
        account.waiting.push_back((self.tickets, waiter));
        self.tickets
    }

    /// The next waiter that may start now, which then holds a slot until [`FairScheduler::finish`].
    pub fn start(&mut self) -> Option<(Tenant, W)> {
        let share = (self.slots / self.accounts.len().max(1)).max(1);
        let held = || self.accounts.values().map(|account| account.running);
        let running: usize = held().sum();
        let within_shares: usize = held().map(|count| count.min(share)).sum();

        let wanting = self.accounts.iter_mut().filter_map(|(tenant, account)| {
            let order = (account.running, account.used, account.waiting.front()?.0);
            Some((order, tenant, account))
        });
        let (_, tenant, account) = wanting.min_by_key(|(order, ..)| *order)?;
        let is_owed = account.running < share && within_shares < self.slots;
        if running >= if is_owed { 2 * self.slots } else { self.slots } {
            return None;
        }
        account.running += 1;
        self.virtual_time = self.virtual_time.max(account.used);
        Some((tenant.clone(), account.waiting.pop_front()?.1))
    }

    /// Load shedding. If too many wait, removes the last waiter of the tenant with the most
    /// waiters. So one tenant's flood does not push out the others.
    pub fn shed(&mut self) -> Option<W> {
        let lengths = self.accounts.values().map(|it| it.waiting.len());
        if lengths.sum::<usize>() <= self.max_waiting {
            return None;
        }
        let last = self.accounts.iter().filter_map(|(tenant, account)| {
            Some((account.waiting.len(), account.waiting.back()?.0, tenant))
        });
        let (_, ticket, tenant) = last.max()?;
        self.withdraw(&tenant.clone(), ticket)
    }

    /// Removes a waiter. `None` if it is no longer waiting.
    pub fn withdraw(&mut self, tenant: &Tenant, ticket: Ticket) -> Option<W> {
        let waiting = &mut self.accounts.get_mut(tenant)?.waiting;
        let index = waiting.binary_search_by_key(&ticket, |it| it.0).ok()?;
        let (_, waiter) = waiting.remove(index)?;
        self.close_if_idle(tenant);
        Some(waiter)
    }

    pub fn finish(&mut self, tenant: &Tenant, took: Duration) {
        self.virtual_time += took / self.accounts.len().max(1) as u32;
        if let Some(account) = self.accounts.get_mut(tenant) {
            account.running -= 1;
            account.used += took;
        }
        self.close_if_idle(tenant);
    }

    fn close_if_idle(&mut self, tenant: &Tenant) {
        let is_idle = |it: &Account<W>| it.running == 0 && it.waiting.is_empty();
        if self.accounts.get(tenant).is_some_and(is_idle) {
            self.accounts.remove(tenant);
        }
    }
}

#[cfg(test)]
mod tests {
    use thumbring_ring::Key;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn tenant(name: char) -> Tenant {
        Tenant::of(&Key::public(format!("{name}/x").as_bytes()))
    }

    fn join(scheduler: &mut FairScheduler<char>, names: &str) {
        for name in names.chars() {
            scheduler.join(&tenant(name), name);
        }
    }

    fn started(scheduler: &mut FairScheduler<char>) -> String {
        std::iter::from_fn(|| Some(scheduler.start()?.1)).collect()
    }

    #[test]
    fn a_flood_uses_an_idle_pool_and_falls_back_to_its_share() {
        let mut scheduler = FairScheduler::new(4, 100);
        join(&mut scheduler, "aaaaaaaa");
        assert_eq!(started(&mut scheduler), "aaaa");

        join(&mut scheduler, "bbbb");
        assert_eq!(started(&mut scheduler), "bb");
        for wanted in ["", "", "a"] {
            scheduler.finish(&tenant('a'), SECOND);
            assert_eq!(started(&mut scheduler), wanted);
        }
        scheduler.finish(&tenant('b'), SECOND);
        assert_eq!(started(&mut scheduler), "b");
    }

    #[test]
    fn tenants_get_equal_time_whatever_a_render_takes() {
        let mut scheduler = FairScheduler::new(1, 1000);
        join(&mut scheduler, &"ab".repeat(200));
        let mut order = String::new();
        for _ in 0..110 {
            let (tenant, name) = scheduler.start().unwrap();
            assert!(scheduler.start().is_none());
            scheduler.finish(&tenant, SECOND * if name == 'a' { 10 } else { 1 });
            order.push(name);
        }
        assert_eq!(order.matches('a').count(), 10, "{order}");
    }

    #[test]
    fn tenants_who_come_and_go_get_no_more_than_one_who_stays() {
        let mut scheduler = FairScheduler::new(1, 1000);
        join(&mut scheduler, "aabcdefghi");
        let mut order = String::new();
        for _ in 0..900 {
            let (tenant, name) = scheduler.start().unwrap();
            scheduler.finish(&tenant, SECOND);
            scheduler.join(&tenant, name);
            order.push(name);
        }
        for name in 'a'..='i' {
            assert!((90..=125).contains(&order.matches(name).count()), "{order}");
        }
    }

    #[test]
    fn a_full_queue_turns_away_whoever_filled_it() {
        let mut scheduler = FairScheduler::new(1, 3);
        join(&mut scheduler, "aaaa");
        assert_eq!((&*started(&mut scheduler), scheduler.shed()), ("a", None));
        for (arrives, refused) in [("a", 'a'), ("b", 'a'), ("b", 'b'), ("c", 'a'), ("d", 'd')] {
            join(&mut scheduler, arrives);
            assert_eq!((scheduler.shed(), scheduler.shed()), (Some(refused), None));
        }
    }

    #[test]
    fn no_order_of_events_idles_a_slot_or_passes_a_bound_or_leaks_an_account() {
        let mut random = fastrand::Rng::with_seed(9);
        for slots in 1..=6 {
            let (mut scheduler, mut running, mut tickets) =
                (FairScheduler::new(slots, 8), vec![], vec![]);
            for step in 0..4000 {
                let who = tenant(random.char('a'..='e').min(random.char('a'..='e')));
                match random.u8(..5) {
                    ..2 if step < 3000 => tickets.push((scheduler.join(&who, ()), who)),
                    2 if !tickets.is_empty() => {
                        let (ticket, who) = tickets.swap_remove(random.usize(..tickets.len()));
                        scheduler.withdraw(&who, ticket);
                    }
                    3.. if !running.is_empty() && random.u8(..4) > 0 => {
                        let who = running.swap_remove(random.usize(..running.len()));
                        scheduler.finish(&who, SECOND * random.u32(..9));
                    }
                    _ => {}
                }
                running.extend(std::iter::from_fn(|| Some(scheduler.start()?.0)));
                scheduler.shed();
                let waiting: usize = scheduler.accounts.values().map(|it| it.waiting.len()).sum();
                assert!(running.len() <= 2 * slots && waiting <= 8);
                assert!(waiting == 0 || running.len() >= slots);
            }
            assert!(scheduler.accounts.is_empty());
        }
    }
}
