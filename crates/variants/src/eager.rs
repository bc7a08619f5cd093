//! Rendering the `eager` presets of each upload before anyone asks for them.
//!
//! These requests are anonymous, so a private object in a bucket is not rendered ahead.

use std::future::pending;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use futures_util::{StreamExt, stream};
use thumbring_render::Error as RenderError;
use thumbring_ring::{Key, Namespace};
use tokio::sync::{Mutex, mpsc};

use crate::cache::VariantCache;
use crate::config::RenderConfig;
use crate::error::Error;
use crate::request::Request;

/// An upload that finds the queue full has its presets rendered when they are asked for.
const MAX_QUEUED: usize = 1024;

/// The uploads whose presets are still to be rendered.
pub struct EagerQueue {
    /// `None` after a reload that removed the `render` setting.
    config: ArcSwapOption<RenderConfig>,
    sender: mpsc::Sender<Key>,
    receiver: Mutex<mpsc::Receiver<Key>>,
}

impl EagerQueue {
    pub fn new(config: &RenderConfig) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        Self {
            config: ArcSwapOption::from_pointee(config.clone()),
            sender,
            receiver: Mutex::new(receiver),
        }
    }

    pub fn reload(&self, config: Option<&RenderConfig>) {
        self.config.store(config.cloned().map(Arc::new));
    }

    pub fn push(&self, key: &Key) {
        let config = self.config.load();
        let mut presets = config.iter().flat_map(|config| config.presets.values());
        if key.namespace() == Namespace::Public && presets.any(|preset| preset.eager) {
            let _ = self.sender.try_send(key.clone());
        }
    }

    /// Works on up to `concurrency` uploads at a time, and never returns.
    pub async fn run(&self, cache: &VariantCache, concurrency: usize) {
        let mut receiver = self.receiver.lock().await;
        let uploads = stream::poll_fn(|context| receiver.poll_recv(context));
        let render = |key| self.render_presets(cache, key);
        uploads.for_each_concurrent(concurrency, render).await;
    }

    async fn render_presets(&self, cache: &VariantCache, key: Key) {
        let Some(config) = self.config.load_full() else {
            return;
        };
        for preset in config.presets.values() {
            let recipe = preset.recipe(config.auto.first().copied());
            let (true, Ok(recipe)) = (preset.eager, recipe) else {
                continue;
            };
            let request = Request::new(&config, &key, recipe, None);
            match cache.get(&request, pending()).await {
                Ok(_) => {}
                // One size may be over a limit that the next size is within.
                Err(Error::Render(error)) if error != RenderError::Unsupported => {}
                Err(_) => return,
            }
        }
    }
}
