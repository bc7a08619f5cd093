//! Rendering presets before they are asked for.

use std::future::pending;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::StatusCode;
use thumbring_objects::Observer;
use thumbring_ring::{Key, Namespace};
use tokio::sync::mpsc;

use super::{Folder, Order};
use crate::Shared;

/// Uploads that wait for their eager presets. Past it they are left until they are asked for.
pub const EAGER_QUEUE: usize = 1024;

struct Changes(Option<Arc<Folder>>, mpsc::Sender<Key>);

impl Observer for Changes {
    fn purged(&self, position: u64) {
        if let Some(folder) = &self.0 {
            folder.forget(position);
        }
    }

    fn uploaded(&self, key: &Key) {
        if key.namespace() == Namespace::Public {
            let _ = self.1.try_send(key.clone());
        }
    }
}

pub fn observer(folder: Option<Arc<Folder>>, uploads: mpsc::Sender<Key>) -> Arc<dyn Observer> {
    Arc::new(Changes(folder, uploads))
}

/// Renders the eager presets of each upload, on no more than half of the pool.
pub async fn render_eagerly(shared: Arc<Shared>, mut uploads: mpsc::Receiver<Key>) {
    let Some(variants) = &shared.variants else {
        return;
    };
    let each = |key: Key| {
        let config = shared.config.load_full();
        async move {
            let Some(render) = &config.render else { return };
            let presets = render.presets.values().filter(|preset| preset.eager);
            for preset in presets.collect::<Vec<_>>() {
                let Ok(recipe) = preset.recipe(render.auto.first().copied()) else {
                    continue;
                };
                let order = Order {
                    render,
                    key: &key,
                    recipe,
                    card: None,
                };
                let found = variants.find(&order, pending()).await;
                // A limit that one size is past may not hold for the next.
                if found.is_err_and(|it| it.status != StatusCode::UNPROCESSABLE_ENTITY) {
                    return;
                }
            }
        }
    };
    let uploads = stream::poll_fn(|context| uploads.poll_recv(context));
    uploads
        .for_each_concurrent(variants.pool.threads.div_ceil(2), each)
        .await;
}
