//! Who goes next, when tenants want more slots than there are. No I/O and no clock.
//!
//! A tenant's share is the slots divided by the tenants who hold or want one. A free slot goes to
//! the tenant who holds fewest, so one may borrow what nobody else wants. Since a render cannot be
//! interrupted, a lender does not wait for its slot to come back. It starts on a spare one, and the
//! borrower gets no more until the total is down again. So at most twice the slots are in use.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use crate::variants::tenants::Tenant;

/// Rises with each arrival.
pub type Ticket = u64;

pub struct Shares<W> {
    slots: usize,
    queue: usize,
    /// Only those who hold or want a slot.
    accounts: HashMap<Tenant, Account<W>>,
    /// The time that a tenant would have used with an even share all along. A newcomer counts from
    /// there, so coming and going gains nothing.
    clock: Duration,
    tickets: Ticket,
}

struct Account<W> {
    running: usize,
    waiting: VecDeque<(Ticket, W)>,
    /// Settles ties, so that long renders earn no more of the pool than short ones.
    used: Duration,
}

impl<W> Shares<W> {
    pub fn new(slots: usize, queue: usize) -> Self {
        Self {
            slots,
            queue,
            accounts: HashMap::new(),
            clock: Duration::ZERO,
            tickets: 0,
        }
    }

    pub fn join(&mut self, tenant: &Tenant, waiter: W) -> Ticket {
        self.tickets += 1;
        let account = self.accounts.entry(tenant.clone()).or_insert(Account {
            running: 0,
            waiting: VecDeque::new(),
            used: self.clock,
        });
        if account.waiting.is_empty() {
            account.used = account.used.max(self.clock);
        }
        account.waiting.push_back((self.tickets, waiter));
        self.tickets
    }

    /// The next waiter that may start now, which then holds a slot until [`Shares::finish`].
    pub fn start(&mut self) -> Option<(Tenant, W)> {
        let share = (self.slots / self.accounts.len().max(1)).max(1);
        let held = || self.accounts.values().map(|account| account.running);
        let running: usize = held().sum();
        let by_right: usize = held().map(|count| count.min(share)).sum();

        let wanting = self.accounts.iter_mut().filter_map(|(tenant, account)| {
            let order = (account.running, account.used, account.waiting.front()?.0);
            Some((order, tenant, account))
        });
        let (_, tenant, account) = wanting.min_by_key(|(order, ..)| *order)?;
        let is_owed = account.running < share && by_right < self.slots;
        if running >= if is_owed { 2 * self.slots } else { self.slots } {
            return None;
        }
        account.running += 1;
        self.clock = self.clock.max(account.used);
        Some((tenant.clone(), account.waiting.pop_front()?.1))
    }

    /// If too many wait, turns away the last in the longest line. So a flood fills no one else's.
    pub fn shed(&mut self) -> Option<W> {
        let lines = self.accounts.values().map(|it| it.waiting.len());
        if lines.sum::<usize>() <= self.queue {
            return None;
        }
        let last = self.accounts.iter().filter_map(|(tenant, account)| {
            Some((account.waiting.len(), account.waiting.back()?.0, tenant))
        });
        let (_, ticket, tenant) = last.max()?;
        self.withdraw(&tenant.clone(), ticket)
    }

    /// `None` if it is not waiting any more.
    pub fn withdraw(&mut self, tenant: &Tenant, ticket: Ticket) -> Option<W> {
        let line = &mut self.accounts.get_mut(tenant)?.waiting;
        let place = line.binary_search_by_key(&ticket, |it| it.0).ok()?;
        let (_, waiter) = line.remove(place)?;
        self.close_if_idle(tenant);
        Some(waiter)
    }

    pub fn finish(&mut self, tenant: &Tenant, took: Duration) {
        self.clock += took / self.accounts.len().max(1) as u32;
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

    fn join(shares: &mut Shares<char>, names: &str) {
        for name in names.chars() {
            shares.join(&tenant(name), name);
        }
    }

    fn started(shares: &mut Shares<char>) -> String {
        std::iter::from_fn(|| Some(shares.start()?.1)).collect()
    }

    #[test]
    fn a_flood_uses_an_idle_pool_and_falls_back_to_its_share() {
        let mut shares = Shares::new(4, 100);
        join(&mut shares, "aaaaaaaa");
        assert_eq!(started(&mut shares), "aaaa");

        join(&mut shares, "bbbb");
        assert_eq!(started(&mut shares), "bb");
        for wanted in ["", "", "a"] {
            shares.finish(&tenant('a'), SECOND);
            assert_eq!(started(&mut shares), wanted);
        }
        shares.finish(&tenant('b'), SECOND);
        assert_eq!(started(&mut shares), "b");
    }

    #[test]
    fn tenants_get_equal_time_whatever_a_render_takes() {
        let mut shares = Shares::new(1, 1000);
        join(&mut shares, &"ab".repeat(200));
        let mut order = String::new();
        for _ in 0..110 {
            let (tenant, name) = shares.start().unwrap();
            assert!(shares.start().is_none());
            shares.finish(&tenant, SECOND * if name == 'a' { 10 } else { 1 });
            order.push(name);
        }
        assert_eq!(order.matches('a').count(), 10, "{order}");
    }

    #[test]
    fn tenants_who_come_and_go_get_no_more_than_one_who_stays() {
        let mut shares = Shares::new(1, 1000);
        join(&mut shares, "aabcdefghi");
        let mut order = String::new();
        for _ in 0..900 {
            let (tenant, name) = shares.start().unwrap();
            shares.finish(&tenant, SECOND);
            shares.join(&tenant, name);
            order.push(name);
        }
        for name in 'a'..='i' {
            assert!((90..=125).contains(&order.matches(name).count()), "{order}");
        }
    }

    #[test]
    fn a_full_queue_turns_away_whoever_filled_it() {
        let mut shares = Shares::new(1, 3);
        join(&mut shares, "aaaa");
        assert_eq!((&*started(&mut shares), shares.shed()), ("a", None));
        for (arrives, refused) in [("a", 'a'), ("b", 'a'), ("b", 'b'), ("c", 'a'), ("d", 'd')] {
            join(&mut shares, arrives);
            assert_eq!((shares.shed(), shares.shed()), (Some(refused), None));
        }
    }

    #[test]
    fn no_order_of_events_idles_a_slot_or_passes_a_bound_or_leaks_an_account() {
        let mut random = fastrand::Rng::with_seed(9);
        for slots in 1..=6 {
            let (mut shares, mut running, mut tickets) = (Shares::new(slots, 8), vec![], vec![]);
            for step in 0..4000 {
                let who = tenant(random.char('a'..='e').min(random.char('a'..='e')));
                match random.u8(..5) {
                    ..2 if step < 3000 => tickets.push((shares.join(&who, ()), who)),
                    2 if !tickets.is_empty() => {
                        let (ticket, who) = tickets.swap_remove(random.usize(..tickets.len()));
                        shares.withdraw(&who, ticket);
                    }
                    3.. if !running.is_empty() && random.u8(..4) > 0 => {
                        let who = running.swap_remove(random.usize(..running.len()));
                        shares.finish(&who, SECOND * random.u32(..9));
                    }
                    _ => {}
                }
                running.extend(std::iter::from_fn(|| Some(shares.start()?.0)));
                shares.shed();
                let waiting: usize = shares.accounts.values().map(|it| it.waiting.len()).sum();
                assert!(running.len() <= 2 * slots && waiting <= 8);
                assert!(waiting == 0 || running.len() >= slots);
            }
            assert!(shares.accounts.is_empty());
        }
    }
}
