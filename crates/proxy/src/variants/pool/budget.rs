//! Memory for renders. Whoever fits goes first, so a large render holds up no small one by waiting.
//! An eighth is kept for tenants who hold little, so no one tenant can leave the others without.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_protocol::config::Size;
use thumbring_render::Error;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{PATIENCE, busy};
use crate::http::refusal::Refusal;
use crate::variants::tenants::Tenant;

pub struct Budget {
    common: Size,
    reserve: u64,
    held: Mutex<HashMap<Tenant, u64>>,
    freed: Notify,
}

pub struct Room(Arc<Budget>, Tenant, u64);

impl Budget {
    /// The reserve comes on top of `common`.
    pub fn new(common: Size) -> Arc<Self> {
        Arc::new(Self {
            common,
            reserve: common.0 / 7,
            held: Mutex::default(),
            freed: Notify::new(),
        })
    }

    pub async fn take(self: &Arc<Self>, tenant: &Tenant, bytes: u64) -> Result<Room, Refusal> {
        if bytes > self.common.0 {
            let (needed, most) = (Size(bytes), self.common);
            let cause = format!("it needs {needed}, and render.memory allows {most}");
            return Err(Error::TooLarge(cause).into());
        }
        let taken = timeout(PATIENCE, async {
            loop {
                let freed = self.freed.notified();
                if self.try_take(tenant, bytes) {
                    return Room(Arc::clone(self), tenant.clone(), bytes);
                }
                freed.await;
            }
        });
        taken.await.map_err(|_| busy())
    }

    fn try_take(&self, tenant: &Tenant, bytes: u64) -> bool {
        let mut held = self.held.lock();
        let own = held.get(tenant).unwrap_or(&0) + bytes;
        let reserve = if own <= self.reserve { self.reserve } else { 0 };
        let fits = held.values().sum::<u64>() + bytes <= self.common.0 + reserve;
        if fits {
            held.insert(tenant.clone(), own);
        }
        fits
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let Self(budget, tenant, bytes) = self;
        let mut held = budget.held.lock();
        if let Some(left @ 1..) = held.remove(tenant).map(|own| own - *bytes) {
            held.insert(tenant.clone(), left);
        }
        budget.freed.notify_waiters();
    }
}
