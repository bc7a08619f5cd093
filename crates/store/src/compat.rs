//! The names that release 0.1.0 gave to items that have since been renamed.

use thumbring_ring::{Key, Record};

use crate::{Error, Store};

impl Store {
    #[doc(hidden)]
    pub fn held(&self, key: &Key) -> Result<Option<Record>, Error> {
        self.durable_record(key)
    }

    #[doc(hidden)]
    pub fn held_now(&self, key: &Key) -> Result<Option<Record>, Error> {
        self.try_durable_record(key)
    }

    #[doc(hidden)]
    pub fn shares_syncs(&self) -> bool {
        self.can_group_commit()
    }

    #[doc(hidden)]
    pub fn settle_all(&self) -> Result<(), Error> {
        self.sync_previous_run()
    }
}
