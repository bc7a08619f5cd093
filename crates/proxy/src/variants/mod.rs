//! Resized pictures: from memory, from the `folder`, or made on the `pool`.
//!
//! A variant is named after its original's identity and its recipe, so none can outlive a change to
//! either. In memory the name also has the edition's mark, which a purge ends. The folder's `index`
//! finds a key's variants by its position, and a purge removes them.

mod folder;
mod index;
mod pool;
mod source;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, StatusCode};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use thumbring_render::{Format, REVISION, Recipe};
use thumbring_ring::Key;
use tokio::sync::{OnceCell, mpsc};
use xxhash_rust::xxh3::xxh3_64;

use crate::Shared;
use crate::config::{Capacity, ProxyConfig, RenderConfig};
use crate::files::{Details, Edition, File, Files, Lookup};
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;
pub use folder::Folder;
use index::Name;
use pool::Pool;

/// Uploads that wait for their eager presets. Past it they are left until they are asked for.
pub const EAGER_QUEUE: usize = 1024;

#[derive(Clone)]
pub struct Variant {
    format: Format,
    bytes: Bytes,
}

#[derive(Clone)]
enum Made {
    Stored(Variant),
    Rendered(Variant),
    /// From a file that took the edition's place before it could be read.
    OfAnother(Variant, Box<Details>),
    Gone,
}

type Flight = Arc<OnceCell<Result<Made, Refusal>>>;

pub struct Variants {
    files: Arc<Files>,
    pool: Pool,
    flights: Mutex<HashMap<Name, Flight>>,
}

/// One variant of one key, with the settings as they were when it was asked for.
pub struct Order<'a> {
    pub config: &'a ProxyConfig,
    pub render: &'a RenderConfig,
    pub key: &'a Key,
    pub recipe: Recipe,
}

impl Variants {
    pub fn new(files: Arc<Files>, capacity: &Capacity) -> std::io::Result<Self> {
        Ok(Self {
            files,
            pool: Pool::new(capacity)?,
            flights: Mutex::default(),
        })
    }

    /// The variant, if it can be served with no more ado.
    pub fn cached(&self, order: &Order<'_>, now: Instant) -> Option<File> {
        self.in_memory(order, &self.files.cached_edition(order.key, now)?)
    }

    pub async fn find(&self, order: &Order<'_>) -> Result<Lookup, Refusal> {
        let lookup = |file, hit| Ok(Lookup { file, hit });
        let Some(edition) = self.files.edition(order.config, order.key).await? else {
            // An expiry comes with no purge.
            if let Some(folder) = &self.files.variants {
                folder.forget(order.key.position());
            }
            return lookup(None, false);
        };
        if let Some(file) = self.in_memory(order, &edition) {
            return lookup(Some(file), true);
        }
        let name = order.name(&edition);
        let flight = Arc::clone(self.flights.lock().entry(name).or_default());
        let make = async {
            let made = self.make(order, &edition, name).await;
            if let Ok(Made::Stored(variant) | Made::Rendered(variant)) = &made {
                self.keep_in_memory(order, &edition, variant);
            }
            self.flights.lock().remove(&name);
            made
        };
        let (variant, source, hit) = match flight.get_or_init(|| make).await.as_ref() {
            Ok(Made::Stored(variant)) => (variant, edition.details(), true),
            Ok(Made::Rendered(variant)) => (variant, edition.details(), false),
            Ok(Made::OfAnother(variant, source)) => (variant, &**source, false),
            Ok(Made::Gone) => return lookup(None, false),
            Err(refusal) => return Err(refusal.clone()),
        };
        let entry = edition.derive(variant.details(source), variant.bytes.clone());
        lookup(Some(File::Cached(entry)), hit)
    }

    fn in_memory(&self, order: &Order<'_>, edition: &Edition) -> Option<File> {
        let mut entry = self
            .files
            .cache
            .as_ref()?
            .get_at(order.slot(edition), order.key)?;
        METRICS.variants.from_memory.inc();
        // The origin may have renewed its terms since.
        if edition.details().origin_terms().is_some() {
            let mut details = entry.details.clone();
            details.provenance = edition.details().provenance.clone();
            entry = edition.derive(details, entry.body.clone());
        }
        Some(File::Cached(entry))
    }

    fn keep_in_memory(&self, order: &Order<'_>, edition: &Edition, variant: &Variant) {
        if let Some(cache) = self
            .files
            .cache
            .as_ref()
            .filter(|_| edition.details().is_storable())
        {
            let entry = edition.derive(variant.details(edition.details()), variant.bytes.clone());
            cache.put_at(order.slot(edition), entry);
        }
    }

    async fn make(
        &self,
        order: &Order<'_>,
        edition: &Edition,
        name: Name,
    ) -> Result<Made, Refusal> {
        // Another flight may have landed since the caller looked.
        if let Some(File::Cached(entry)) = self.in_memory(order, edition)
            && let Some(format) = format_of(&entry.details)
        {
            let bytes = entry.body.clone();
            return Ok(Made::Stored(Variant { format, bytes }));
        }
        let identity = edition.details().identity();
        let folder = self.files.variants.as_ref().filter(|_| identity.is_some());
        let folder = folder.map(|folder| folder.place(name));
        if let Some(place) = &folder
            && let Some(variant) = place.read().await
        {
            METRICS.variants.from_disk.inc();
            return Ok(Made::Stored(variant));
        }
        let rendered = self.render(order).await;
        METRICS.variants.count(rendered.as_ref().err());
        let Some((variant, source)) = rendered? else {
            return Ok(Made::Gone);
        };
        if source.identity() != identity {
            return Ok(Made::OfAnother(variant, Box::new(source)));
        }
        if let Some(place) = folder {
            place.write(variant.clone()).await;
        }
        Ok(Made::Rendered(variant))
    }

    async fn render(&self, order: &Order<'_>) -> Result<Option<(Variant, Details)>, Refusal> {
        let turn = self.pool.wait_for_turn().await?;
        let whole = Some(0..u64::MAX);
        let Some(mut file) = self.files.find(order.config, order.key, whole).await?.file else {
            return Ok(None);
        };
        let source = source::read(&self.pool, &mut file, order.render).await?;
        let (recipe, limits) = (order.recipe, order.render.limits);
        let variant = self.pool.render(turn, source, recipe, limits).await?;
        Ok(Some((variant, file.details().clone())))
    }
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
                let (config, key) = (&*config, &key);
                let found = variants
                    .find(&Order {
                        config,
                        render,
                        key,
                        recipe,
                    })
                    .await;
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

impl Order<'_> {
    fn slot(&self, edition: &Edition) -> u64 {
        let mut hasher = DefaultHasher::new();
        (edition.mark(), self.recipe).hash(&mut hasher);
        hasher.finish()
    }

    /// A file with no identity has only its mark, and so no name that lasts.
    fn name(&self, edition: &Edition) -> Name {
        let source = edition.details().identity();
        let source = source.ok_or_else(|| edition.mark());
        let text = format!("{REVISION} {} {source:?} {:?}", self.key, self.recipe);
        // Keys are chosen by uploaders, who must not be able to name another key's variant.
        let digest = Sha256::digest(text);
        Name {
            position: self.key.position(),
            variant: digest[..16]
                .iter()
                .fold(0, |all, &byte| all << 8 | u128::from(byte)),
        }
    }
}

impl Variant {
    /// It takes its time, expiry and terms from the original.
    fn details(&self, source: &Details) -> Details {
        let etag = format!("\"v{:x}-{:x}\"", self.bytes.len(), xxh3_64(&self.bytes));
        Details {
            length: Some(self.bytes.len() as u64),
            content_type: HeaderValue::from_static(self.format.media_type()),
            active: false,
            etag: HeaderValue::try_from(etag).ok(),
            ..source.clone()
        }
    }
}

fn format_of(details: &Details) -> Option<Format> {
    let mut formats = Format::ALL.into_iter();
    formats.find(|format| details.content_type == format.media_type())
}
