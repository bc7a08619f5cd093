//! The settings in force in a running proxy.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwap;
use thumbring_config::Size;
use thumbring_objects::{Credential, Settings};

use super::Config;

/// In the state folder.
const BUCKET_FILE: &str = "buckets.json";

/// Holds the latest snapshot, for the front ends to read and a reload to replace.
pub(crate) type LiveConfig = Arc<ArcSwap<Snapshot>>;

/// A `proxy.yaml`, and the settings that it gives the objects API. A front end keeps the snapshot
/// that a request began with. The objects API itself uses the latest settings at each step.
pub(crate) struct Snapshot {
    file: Config,
    pub objects: Arc<Settings>,
}

impl Snapshot {
    pub fn new(file: Config) -> Self {
        let uploads = &file.uploads;
        let budget = Size(file.limits.upload_budget(uploads.max_size));
        let mut settings = Settings::new(uploads.max_size, budget, file.state.clone());
        settings.durability = uploads.durability();
        settings.s3 = file.s3.as_ref().map(|s3| s3.options.clone());
        settings.bucket_file = Some(file.state.join(BUCKET_FILE));
        let access = &mut settings.access;
        access.paths = file.paths.clone();
        access.anonymous_uploads = uploads.anonymous;
        access.upload_token = uploads.token.clone();
        access.read_token = file.read_token.clone();
        access.signing_keys = file.signing_keys.clone();
        let by_id = |it: &Arc<Credential>| (it.id.clone(), Arc::clone(it));
        access.credentials = file.credentials.iter().map(by_id).collect();
        Self {
            file,
            objects: Arc::new(settings),
        }
    }
}

impl Deref for Snapshot {
    type Target = Config;

    fn deref(&self) -> &Config {
        &self.file
    }
}
