//! Resized pictures and cards: from memory, from the `folder`, or made on the `pool`.
//!
//! A variant is named after its `order` and the identity of every file in it, so none can outlive a
//! change to any. In memory the name has each edition's mark, which a purge ends. The folder's
//! `index` finds a key's variants by its position, and a purge removes them.
//!
//! `source` fetches the files, `tenants` keeps account of the cost, and `eager` renders ahead.

mod eager;
mod folder;
mod index;
mod order;
mod pool;
mod source;
mod tenants;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::HeaderValue;
use parking_lot::Mutex;
use thumbring_protocol::metrics::on_scrape;
use thumbring_render::{CardJob, Format, Job};
use tokio::sync::OnceCell;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Capacity;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;
pub use eager::{EAGER_QUEUE, observer, render_eagerly};
pub use folder::Folder;
use index::Name;
use order::Inputs;
pub use order::{CardOrder, Order};
use pool::{Memory, Pool};
use tenants::{Stage, Tenant, Tenants};
use thumbring_objects::{Generation, Lookup, Metadata, Object, Objects};

#[derive(Clone)]
pub struct Variant {
    format: Format,
    bytes: Bytes,
}

enum Made {
    Stored(Variant),
    Rendered(Variant),
    /// From a file that took an edition's place before it could be read.
    OfAnother(Variant, Box<Metadata>),
    Gone,
}

type Flight = Arc<OnceCell<Result<Made, Refusal>>>;

pub struct Variants {
    objects: Arc<Objects>,
    folder: Option<Arc<Folder>>,
    pool: Pool,
    tenants: Arc<Tenants>,
    flights: Mutex<HashMap<Name, Flight>>,
}

/// A request's part in a flight. The last to leave ends a flight that never landed.
struct Seat<'a>(&'a Variants, Name, Option<Flight>);

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut flights = self.0.flights.lock();
        self.2 = None;
        if flights.get(&self.1).map(Arc::strong_count) == Some(1) {
            flights.remove(&self.1);
        }
    }
}

impl Variants {
    pub fn new(
        objects: Arc<Objects>,
        folder: Option<Arc<Folder>>,
        capacity: &Capacity,
    ) -> std::io::Result<Self> {
        let tenants = Arc::default();
        on_scrape(&tenants, Tenants::show_busiest);
        Ok(Self {
            objects,
            folder,
            pool: Pool::new(capacity)?,
            tenants,
            flights: Mutex::default(),
        })
    }

    /// The variant, if it can be served with no more ado.
    pub fn cached(&self, order: &Order<'_>, now: tokio::time::Instant) -> Option<Object> {
        let edition = |key| self.objects.cached_generation(key, now);
        let assets = order.assets().iter().map(|asset| edition(asset.key()));
        let editions = Inputs {
            original: edition(order.key)?,
            assets: assets.collect::<Option<_>>()?,
        };
        self.in_memory(order, &editions)
    }

    /// If `client_left` ends while the render is in the queue, it gives up its place.
    pub async fn find(
        &self,
        order: &Order<'_>,
        client_left: impl Future<Output = ()>,
    ) -> Result<Lookup, Refusal> {
        let (lookup, tenant) = (
            |file, hit| Ok(Lookup::new(file, hit)),
            Tenant::of(order.key),
        );
        let failed = |refusal: &Refusal| self.tenants.conclude(&tenant, order.key, Some(refusal));
        let Some(editions) = self.editions(order, &tenant).await.inspect_err(failed)? else {
            // An expiry comes with no purge.
            if let Some(folder) = &self.folder {
                folder.forget(order.key.position());
            }
            return lookup(None, false);
        };
        if let Some(file) = self.in_memory(order, &editions) {
            return lookup(Some(file), true);
        }
        let name = order.name(&editions);
        let mut seat = Seat(self, name, None);
        let flight = Arc::clone(self.flights.lock().entry(name).or_default());
        let make = async {
            let made = self
                .make(order, &tenant, &editions, name, client_left)
                .await;
            match &made {
                // The flight passes to the next who waits for it, if anyone does.
                Err(refusal) if refusal.is_client_gone() => return Err(refusal.clone()),
                Ok(Made::Stored(variant) | Made::Rendered(variant)) => {
                    self.keep_in_memory(order, &editions, variant);
                }
                _ => {}
            }
            self.flights.lock().remove(&name);
            Ok(made)
        };
        let made = seat.2.insert(flight).get_or_try_init(|| make).await?;
        let inherited = order.inherit(&editions, Generation::metadata);
        let (variant, source, hit) = match made {
            Ok(Made::Stored(variant)) => (variant, &*inherited, true),
            Ok(Made::Rendered(variant)) => (variant, &*inherited, false),
            Ok(Made::OfAnother(variant, source)) => (variant, &**source, false),
            Ok(Made::Gone) => return lookup(None, false),
            Err(refusal) => return Err(refusal.clone()),
        };
        let entry = (editions.original).derive(variant.details(source), variant.bytes.clone());
        lookup(Some(entry), hit)
    }

    fn in_memory(&self, order: &Order<'_>, editions: &Inputs<Generation>) -> Option<Object> {
        let object = (self.objects).cached_derived(order.slot(editions), order.key)?;
        METRICS.variants.from_memory.inc();
        // The origin may have renewed its terms since.
        if object.metadata().freshness().is_some() {
            let mut details = object.metadata().clone();
            details.provenance = (order.inherit(editions, Generation::metadata).provenance).clone();
            return Some(editions.original.derive(details, object.bytes()?.clone()));
        }
        Some(object)
    }

    fn keep_in_memory(&self, order: &Order<'_>, editions: &Inputs<Generation>, variant: &Variant) {
        let details = variant.details(&order.inherit(editions, Generation::metadata));
        if details.is_storable() {
            let object = editions.original.derive(details, variant.bytes.clone());
            self.objects.cache_derived(order.slot(editions), object);
        }
    }

    async fn make(
        &self,
        order: &Order<'_>,
        tenant: &Tenant,
        editions: &Inputs<Generation>,
        name: Name,
        client_left: impl Future<Output = ()>,
    ) -> Result<Made, Refusal> {
        // Another flight may have landed since the caller looked.
        if let Some(object) = self.in_memory(order, editions)
            && let Some(format) = format_of(object.metadata())
            && let Some(bytes) = object.bytes().cloned()
        {
            return Ok(Made::Stored(Variant { format, bytes }));
        }
        let identities: Vec<_> = editions.iter().map(|it| it.metadata().identity()).collect();
        let is_lasting = identities.iter().all(Option::is_some);
        let folder = self.folder.as_ref().filter(|_| is_lasting);
        let folder = folder.map(|folder| folder.place(name));
        if let Some(place) = &folder
            && let Some(variant) = place.read().await
        {
            METRICS.variants.from_disk.inc();
            return Ok(Made::Stored(variant));
        }
        let rendered = self.render(order, tenant, client_left).await;
        (self.tenants).conclude(tenant, order.key, rendered.as_ref().err());
        let Some((variant, sources)) = rendered? else {
            return Ok(Made::Gone);
        };
        if !sources.iter().map(Metadata::identity).eq(identities) {
            let inherited = order.inherit(&sources, |details| details).into_owned();
            return Ok(Made::OfAnother(variant, Box::new(inherited)));
        }
        if let Some(place) = folder {
            place.write(variant.clone()).await;
        }
        Ok(Made::Rendered(variant))
    }

    async fn render(
        &self,
        order: &Order<'_>,
        tenant: &Tenant,
        client_left: impl Future<Output = ()>,
    ) -> Result<Option<(Variant, Inputs<Metadata>)>, Refusal> {
        let (tenants, patience) = (&self.tenants, &order.render.patience);
        let admit = || tenants.admit(tenant, Stage::Render, patience, Instant::now());
        admit()?;
        let turn = tokio::select! {
            biased;
            turn = self.pool.wait_for_turn(tenant) => turn?,
            () = client_left => return Err(Refusal::client_gone()),
        };
        // Those ahead of it may have used up the tenant's strikes.
        admit()?;
        let Some((sources, room)) = self.sources(order, tenant).await? else {
            return Ok(None);
        };
        let (original, details) = (sources.original.bytes, sources.original.details);
        let assets = sources.assets.into_iter().map(|it| (it.bytes, it.details));
        let (files, assets): (Vec<_>, _) = assets.unzip();
        let (recipe, limits) = (order.recipe, order.render.limits);
        let card = order.card.as_ref().map(|order| order.card.clone());
        let work = move |memory: &Memory| {
            let (format, bytes, _rooms) = match card {
                Some(card) => {
                    let job = CardJob::plan(card, original, &files, recipe, &limits)?;
                    let rooms = (room, memory.take(job.memory())?);
                    (job.format(), job.run()?, rooms)
                }
                None => {
                    let job = Job::plan(original, recipe, &limits)?;
                    let rooms = (room, memory.take(job.memory())?);
                    (job.format(), job.run()?, rooms)
                }
            };
            let bytes = bytes.into_boxed_slice().into();
            Ok(Variant { format, bytes })
        };
        let (variant, took) = self.pool.run(turn, work).await;
        tenants.charge(tenant, Stage::Render, took, patience, Instant::now());
        let original = details;
        Ok(Some((variant?, Inputs { original, assets })))
    }
}

impl Variant {
    /// It takes its time, expiry and terms from [`Order::inherit`].
    fn details(&self, source: &Metadata) -> Metadata {
        let etag = format!("\"v{:x}-{:x}\"", self.bytes.len(), xxh3_64(&self.bytes));
        let mut details = source.clone();
        details.length = Some(self.bytes.len() as u64);
        details.content_type = HeaderValue::from_static(self.format.media_type());
        details.active = false;
        details.etag = HeaderValue::try_from(etag).ok();
        details
    }
}

fn format_of(details: &Metadata) -> Option<Format> {
    let mut formats = Format::ALL.into_iter();
    formats.find(|format| details.content_type == format.media_type())
}
