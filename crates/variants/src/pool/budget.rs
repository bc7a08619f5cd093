//! A memory budget for renders.
//!
//! Any render that fits may start, so a large render that is waiting holds up no small one. An
//! eighth of the memory is headroom for tenants who hold little, so no tenant starves the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_config::Size;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::error::Error;
use crate::tenants::Tenant;

const MEMORY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct MemoryBudget {
    /// What any tenant may use.
    common: Size,
    /// What a tenant may use beyond `common`, if it then holds no more than this in all.
    headroom: u64,
    held: Mutex<HashMap<Tenant, u64>>,
    freed: Notify,
}

/// Returns its bytes to the budget when it is dropped.
pub struct Reservation {
    budget: Arc<MemoryBudget>,
    tenant: Tenant,
    bytes: u64,
}

impl MemoryBudget {
    /// The headroom comes on top of `common`.
    pub fn new(common: Size) -> Arc<Self> {
        Arc::new(Self {
            common,
            headroom: common.0 / 7,
            held: Mutex::default(),
            freed: Notify::new(),
        })
    }

    pub async fn reserve(
        self: &Arc<Self>,
        tenant: &Tenant,
        bytes: u64,
    ) -> Result<Reservation, Error> {
        if bytes > self.common.0 {
            let (needed, limit) = (Size(bytes), self.common);
            let cause = format!("it needs {needed}, and render.memory allows {limit}");
            return Err(thumbring_render::Error::TooLarge(cause).into());
        }
        let reserved = timeout(MEMORY_TIMEOUT, async {
            loop {
                let freed = self.freed.notified();
                if self.try_reserve(tenant, bytes) {
                    return Reservation {
                        budget: Arc::clone(self),
                        tenant: tenant.clone(),
                        bytes,
                    };
                }
                freed.await;
            }
        });
        reserved.await.map_err(|_| Error::Overloaded)
    }

    fn try_reserve(&self, tenant: &Tenant, bytes: u64) -> bool {
        let mut held = self.held.lock();
        let own = held.get(tenant).unwrap_or(&0) + bytes;
        let limit = match own <= self.headroom {
            true => self.common.0 + self.headroom,
            false => self.common.0,
        };
        let fits = held.values().sum::<u64>() + bytes <= limit;
        if fits {
            held.insert(tenant.clone(), own);
        }
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut held = self.budget.held.lock();
        if let Some(left @ 1..) = held.remove(&self.tenant).map(|own| own - self.bytes) {
            held.insert(self.tenant.clone(), left);
        }
        self.budget.freed.notify_waiters();
    }
}
