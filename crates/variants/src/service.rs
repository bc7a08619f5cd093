//! [`Variants`], which front ends call, and how it is put together.

use std::io;
use std::sync::Arc;

use thumbring_objects::{Lookup, Object, Objects, Observer};
use thumbring_protocol::metrics::on_scrape;
use thumbring_ring::Key;
use tokio::time::Instant;

use crate::cache::VariantCache;
use crate::config::{Capacity, RenderConfig};
use crate::disk::DiskCache;
use crate::eager::EagerQueue;
use crate::error::Error;
use crate::pool::RenderPool;
use crate::renderer::Renderer;
use crate::request::{CardRequest, Request};
use crate::templates::Templates;
use crate::tenants::Tenants;

/// Serves resized pictures and cards. Every front end of a proxy shares one.
pub struct Variants {
    cache: VariantCache,
    templates: Templates,
    observer: Arc<WriteObserver>,
    threads: usize,
}

/// [`Variants`] reads from [`Objects`], which in turn reports its writes. So first give
/// [`Builder::observer`] to the builder of `Objects`, and then call [`Builder::build`].
pub struct Builder {
    capacity: Capacity,
    observer: Arc<WriteObserver>,
}

/// The parts that must hear of writes.
struct WriteObserver {
    disk: Option<Arc<DiskCache>>,
    eager: EagerQueue,
}

impl Observer for WriteObserver {
    fn purged(&self, position: u64) {
        if let Some(disk) = &self.disk {
            disk.purge(position);
        }
    }

    fn uploaded(&self, key: &Key) {
        self.eager.push(key);
    }
}

impl Builder {
    pub fn observer(&self) -> Arc<dyn Observer> {
        self.observer.clone()
    }

    /// `describe` words a failure for the log, where it follows "/a.jpg got". A front end can use
    /// that to show the status that it replies with.
    pub fn build(
        self,
        objects: Arc<Objects>,
        describe: fn(&Error) -> String,
    ) -> io::Result<Arc<Variants>> {
        let tenants = Arc::new(Tenants::new(describe));
        on_scrape(&tenants, Tenants::show_busiest);
        let renderer = Renderer {
            objects: Arc::clone(&objects),
            pool: RenderPool::new(&self.capacity)?,
            tenants,
        };
        Ok(Arc::new(Variants {
            templates: Templates::new(Arc::clone(&objects)),
            cache: VariantCache::new(objects, self.observer.disk.clone(), renderer),
            observer: self.observer,
            threads: self.capacity.threads,
        }))
    }
}

impl Variants {
    pub fn builder(config: &RenderConfig) -> Builder {
        Builder {
            capacity: config.capacity.clone(),
            observer: Arc::new(WriteObserver {
                disk: DiskCache::new(&config.capacity),
                eager: EagerQueue::new(config),
            }),
        }
    }

    /// Renders eager presets and maintains the disk cache, until the future is dropped.
    /// `takes_over` says that an older process may still be writing to the same folder.
    pub async fn run(self: Arc<Self>, takes_over: bool) {
        let WriteObserver { disk, eager } = &*self.observer;
        let maintain_disk = async {
            if let Some(disk) = disk {
                disk.maintain(takes_over).await;
            }
        };
        // Eager renders leave half of the pool to clients.
        let render_eagerly = eager.run(&self.cache, self.threads.div_ceil(2));
        tokio::join!(render_eagerly, maintain_disk);
    }

    /// Gives new settings to the eager renders. A [`Request`] brings its own settings, and the
    /// [`Capacity`] changes only with a restart.
    pub fn reload(&self, config: Option<&RenderConfig>) {
        self.observer.eager.reload(config);
    }

    /// Finds a stored template, and fills in its variables from a URL's query.
    pub async fn card(&self, template: &str, query: &[u8]) -> Result<CardRequest, Error> {
        self.templates.fill(template, query).await
    }

    /// The variant, if it is in memory and anyone may see it. This waits for nothing.
    pub fn cached(&self, request: &Request<'_>, now: Instant) -> Option<Object> {
        self.cache.cached(request, now)
    }

    /// Finds or renders the variant. The lookup has no object if the original does not exist.
    /// If `client_left` ends while the render is in the queue, the render gives up its place.
    pub fn get(
        &self,
        request: &Request<'_>,
        client_left: impl Future<Output = ()>,
    ) -> impl Future<Output = Result<Lookup, Error>> {
        self.cache.get(request, client_left)
    }
}
