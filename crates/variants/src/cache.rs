//! The variant cache: memory first, then the disk, then a render.
//!
//! A lookup starts from the current generation of each file in the request, so a variant is exactly
//! as fresh as its files would be, and only a caller who may read them all can find it. Concurrent
//! misses for one variant share one render.

use std::sync::Arc;

use thumbring_objects::{Generation, Lookup, Metadata, Object, Objects};
use thumbring_protocol::single_flight::SingleFlight;
use tokio::time::Instant;

use crate::disk::DiskCache;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::name::{Name, memory_slot};
use crate::renderer::Renderer;
use crate::request::{Inputs, Request};
use crate::tenants::Tenant;
use crate::variant::Variant;

pub struct VariantCache {
    objects: Arc<Objects>,
    disk: Option<Arc<DiskCache>>,
    renderer: Renderer,
    fills: SingleFlight<Name, Result<Fill, Error>>,
}

/// What a miss in memory came to.
#[derive(Clone)]
enum Fill {
    Cached(Variant),
    Rendered(Variant),
    /// A file was replaced between the lookup and the render. The variant shows the newer files, so
    /// it comes with their metadata, and is served but not cached.
    Superseded(Variant, Arc<Inputs<Metadata>>),
    /// The original was deleted between the lookup and the render.
    Gone,
}

impl VariantCache {
    pub fn new(objects: Arc<Objects>, disk: Option<Arc<DiskCache>>, renderer: Renderer) -> Self {
        Self {
            objects,
            disk,
            renderer,
            fills: SingleFlight::default(),
        }
    }

    pub fn cached(&self, request: &Request<'_>, now: Instant) -> Option<Object> {
        let generation = |key| self.objects.cached_generation(key, now);
        let assets = request.assets().iter().map(|it| generation(it.key()));
        let generations = Inputs {
            original: generation(request.key)?,
            assets: assets.collect::<Option<_>>()?,
        };
        self.in_memory(request, &generations)
    }

    pub async fn get(
        &self,
        request: &Request<'_>,
        client_left: impl Future<Output = ()>,
    ) -> Result<Lookup, Error> {
        let tenant = Tenant::of(request.key);
        let Some(generations) = self.renderer.generations(request, &tenant).await? else {
            // A file that expires causes no purge.
            if let Some(disk) = &self.disk {
                disk.purge(request.key.position());
            }
            return Ok(Lookup::new(None, false));
        };
        let mut lookup = Lookup::new(self.in_memory(request, &generations), true);
        lookup.is_private = generations.iter().any(Generation::is_private);
        if lookup.object.is_some() {
            return Ok(lookup);
        }
        let name = Name::of(request, &generations);
        let fill = || async {
            let fill = self.fill(request, &tenant, &generations, name, client_left);
            let fill = fill.await;
            match &fill {
                // Not shared: the next request that waits for this variant renders it.
                Err(Error::ClientGone) => return Err(Error::ClientGone),
                Ok(Fill::Cached(variant) | Fill::Rendered(variant)) => {
                    self.keep_in_memory(request, &generations, variant);
                }
                _ => {}
            }
            Ok(fill)
        };
        let fill = self.fills.run(name, fill).await??;
        let inherited = request.inherited_metadata(&generations, Generation::metadata);
        let (variant, inherited) = match &fill {
            Fill::Cached(variant) | Fill::Rendered(variant) => (variant, inherited),
            Fill::Superseded(variant, newer) => {
                for (key, metadata) in request.keys().zip(newer.iter()) {
                    let check = self
                        .objects
                        .check_read(&request.caller, key, Some(metadata));
                    lookup.is_private |= check?;
                }
                (variant, request.inherited_metadata(&**newer, |it| it))
            }
            Fill::Gone => return Ok(Lookup::new(None, false)),
        };
        let metadata = variant.metadata(&inherited);
        lookup.object = Some(generations.original.derive(metadata, variant.bytes.clone()));
        lookup.hit = matches!(fill, Fill::Cached(_));
        Ok(lookup)
    }

    fn in_memory(&self, request: &Request<'_>, generations: &Inputs<Generation>) -> Option<Object> {
        let slot = memory_slot(request, generations);
        let object = self.objects.cached_derived(slot, request.key)?;
        METRICS.memory_hits.inc();
        if object.metadata().freshness().is_none() {
            return Some(object);
        }
        // The origin may have renewed its cache terms since the variant was made.
        let inherited = request.inherited_metadata(generations, Generation::metadata);
        let (mut metadata, bytes) = (object.metadata().clone(), object.bytes()?.clone());
        metadata.provenance = inherited.provenance.clone();
        Some(generations.original.derive(metadata, bytes))
    }

    fn keep_in_memory(
        &self,
        request: &Request<'_>,
        generations: &Inputs<Generation>,
        variant: &Variant,
    ) {
        let inherited = request.inherited_metadata(generations, Generation::metadata);
        let metadata = variant.metadata(&inherited);
        if metadata.is_storable() {
            let object = generations.original.derive(metadata, variant.bytes.clone());
            (self.objects).cache_derived(memory_slot(request, generations), object);
        }
    }

    async fn fill(
        &self,
        request: &Request<'_>,
        tenant: &Tenant,
        generations: &Inputs<Generation>,
        name: Name,
        client_left: impl Future<Output = ()>,
    ) -> Result<Fill, Error> {
        // Another fill may have finished since the caller looked.
        let in_memory = self.in_memory(request, generations);
        if let Some(variant) = in_memory.and_then(|object| Variant::from_cached(&object)) {
            return Ok(Fill::Cached(variant));
        }
        let identities = generations.iter().map(|it| it.metadata().identity());
        let identities: Vec<_> = identities.collect();
        // Only files with an identity give a name that is still valid after a restart.
        let has_lasting_name = identities.iter().all(Option::is_some);
        let disk = self.disk.as_ref().filter(|_| has_lasting_name);
        let entry = disk.map(|disk| disk.entry(name));
        if let Some(entry) = &entry
            && let Some(variant) = entry.read().await
        {
            METRICS.disk_hits.inc();
            return Ok(Fill::Cached(variant));
        }
        let rendered = self.renderer.render(request, tenant, client_left).await?;
        let Some((variant, sources)) = rendered else {
            return Ok(Fill::Gone);
        };
        if !sources.iter().map(Metadata::identity).eq(identities) {
            return Ok(Fill::Superseded(variant, Arc::new(sources)));
        }
        if let Some(entry) = entry {
            entry.write(variant.clone()).await;
        }
        Ok(Fill::Rendered(variant))
    }
}
