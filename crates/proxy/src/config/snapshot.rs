//! The settings in force in a running proxy.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwap;
use thumbring_config::Size;
use thumbring_objects::Settings;

use super::ProxyConfig;

/// Holds the latest snapshot, for the front ends to read and a reload to replace.
pub(crate) type LiveConfig = Arc<ArcSwap<Snapshot>>;

/// A `proxy.yaml`, and the settings that it gives the objects API. A front end keeps the snapshot
/// that a request began with. The objects API itself uses the latest settings at each step.
pub(crate) struct Snapshot {
    file: ProxyConfig,
    pub objects: Arc<Settings>,
}

impl Snapshot {
    pub fn new(file: ProxyConfig) -> Self {
        let uploads = &file.uploads;
        let budget = Size(file.limits.upload_budget(uploads.max_size));
        let mut settings = Settings::new(uploads.max_size, budget, file.state.clone());
        settings.durability = uploads.durability();
        let access = &mut settings.access;
        access.paths = file.paths.clone();
        access.anonymous_uploads = uploads.anonymous;
        access.upload_token = uploads.token.clone();
        access.read_token = file.read_token.clone();
        access.signing_keys = file.signing_keys.clone();
        Self {
            file,
            objects: Arc::new(settings),
        }
    }
}

impl Deref for Snapshot {
    type Target = ProxyConfig;

    fn deref(&self) -> &ProxyConfig {
        &self.file
    }
}
