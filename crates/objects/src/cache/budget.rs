//! Which large bodies the cache keeps and which are being sent, so that both fit in its memory.
//!
//! A reply holds its body until the client has read it, whatever the cache does meanwhile. So the
//! cache never evicts a body that is being sent, and a purged body counts until it has been sent.
//! A body of one chunk or less is not recorded, since streaming it would hold as much memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use thumbring_protocol::client::CHUNK_BYTES;

/// Whether a body of this length is recorded here.
pub fn is_large(length: u64) -> bool {
    length > CHUNK_BYTES as u64
}

/// The allocator rounds a size up to one of four steps between powers of two.
pub(super) fn allocated(length: u64) -> u64 {
    length.next_multiple_of((length.next_power_of_two() / 8).max(16))
}

pub(super) struct BodyBudget {
    /// Once this much is being sent or fetched, no further body is taken into memory.
    limit: u64,
    accounts: Mutex<Accounts>,
    /// What is being sent and is not in the cache. Changed only with `accounts` locked.
    outside: AtomicU64,
}

#[derive(Default)]
struct Accounts {
    /// By the address of the body, which its claims keep in place.
    bodies: HashMap<usize, Claims>,
    /// What is being sent or fetched.
    busy: u64,
    /// The part of `busy` that is being sent.
    sending: u64,
}

#[derive(Default, Clone, Copy)]
struct Claims {
    entries: isize,
    replies: isize,
}

/// An entry's or a reply's hold on a body.
pub struct Claim {
    budget: Arc<BodyBudget>,
    body: Bytes,
    is_reply: bool,
}

/// Room for a body that is being fetched.
pub(super) struct Reservation<'a>(&'a BodyBudget, u64);

impl BodyBudget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self {
            limit,
            accounts: Mutex::default(),
            outside: AtomicU64::new(0),
        })
    }

    pub fn outside(&self) -> u64 {
        self.outside.load(Relaxed)
    }

    pub fn sending(&self) -> u64 {
        self.accounts.lock().sending
    }

    pub fn reserve(&self, length: u64) -> Option<Reservation<'_>> {
        let (mut accounts, weight) = (self.accounts.lock(), allocated(length));
        (accounts.busy + weight <= self.limit).then(|| {
            accounts.busy += weight;
            Reservation(self, weight)
        })
    }

    pub fn keep(self: &Arc<Self>, body: &Bytes) -> Claim {
        self.claim(&mut self.accounts.lock(), body, false)
    }

    /// `None` if nothing else holds the body in memory, and there is no room for it.
    pub fn send(self: &Arc<Self>, body: &Bytes) -> Option<Claim> {
        let mut accounts = self.accounts.lock();
        let fits = accounts.busy + allocated(body.len() as u64) <= self.limit;
        (fits || accounts.bodies.contains_key(&body.as_ptr().addr()))
            .then(|| self.claim(&mut accounts, body, true))
    }

    fn claim(self: &Arc<Self>, accounts: &mut Accounts, body: &Bytes, is_reply: bool) -> Claim {
        let claim = Claim {
            budget: Arc::clone(self),
            body: body.clone(),
            is_reply,
        };
        claim.count(accounts, 1);
        claim
    }
}

impl Claim {
    pub(super) fn is_being_sent(&self) -> bool {
        let accounts = self.budget.accounts.lock();
        let claims = accounts.bodies.get(&self.body.as_ptr().addr());
        claims.is_some_and(|claims| claims.replies > 0)
    }

    fn count(&self, accounts: &mut Accounts, change: isize) {
        let address = self.body.as_ptr().addr();
        let before = accounts.bodies.remove(&address).unwrap_or_default();
        let mut after = before;
        match self.is_reply {
            true => after.replies += change,
            false => after.entries += change,
        }
        if after.replies + after.entries > 0 {
            accounts.bodies.insert(address, after);
        }
        let weight = allocated(self.body.len() as u64) as i64;
        let rise = |is: fn(Claims) -> bool| weight * (i64::from(is(after)) - i64::from(is(before)));
        let sending = rise(|claims| claims.replies > 0);
        accounts.busy = accounts.busy.saturating_add_signed(sending);
        accounts.sending = accounts.sending.saturating_add_signed(sending);
        let outside = rise(|claims| claims.replies > 0 && claims.entries == 0);
        let outside = self.budget.outside().saturating_add_signed(outside);
        self.budget.outside.store(outside, Relaxed);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.count(&mut self.budget.accounts.lock(), -1);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.accounts.lock().busy -= self.1;
    }
}
