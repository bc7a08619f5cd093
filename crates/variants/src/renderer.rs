//! One render from start to end: admission, fetching its files, and running it on the pool.
//!
//! Every step is charged to the requested key's tenant.

use std::sync::Arc;

use bytes::Bytes;
use thumbring_objects::{Generation, Metadata, Objects};
use thumbring_render::{Card, CardJob, Job, Limits, Recipe};
use tokio::time::Instant;

use crate::error::Error;
use crate::pool::{PixelMemory, RenderPool};
use crate::request::{Inputs, Request};
use crate::sources::Fetcher;
use crate::tenants::{Stage, Tenant, Tenants};
use crate::variant::Variant;

pub struct Renderer {
    pub objects: Arc<Objects>,
    pub pool: RenderPool,
    pub tenants: Arc<Tenants>,
}

/// A variant, and the metadata of the files that it was in fact made from.
type Rendered = (Variant, Inputs<Metadata>);

impl Renderer {
    /// The current generation of each of the request's files. `None` if there is no original.
    pub async fn generations(
        &self,
        request: &Request<'_>,
        tenant: &Tenant,
    ) -> Result<Option<Inputs<Generation>>, Error> {
        let generations = self.fetcher(request, tenant).generations().await;
        if let Some(error) = generations.as_ref().err().filter(|it| !it.is_denial()) {
            self.tenants.record(tenant, request.key, Some(error));
        }
        generations
    }

    /// `None` if there is no original.
    pub async fn render(
        &self,
        request: &Request<'_>,
        tenant: &Tenant,
        client_left: impl Future<Output = ()>,
    ) -> Result<Option<Rendered>, Error> {
        let rendered = self.attempt(request, tenant, client_left).await;
        (self.tenants).record(tenant, request.key, rendered.as_ref().err());
        rendered
    }

    async fn attempt(
        &self,
        request: &Request<'_>,
        tenant: &Tenant,
        client_left: impl Future<Output = ()>,
    ) -> Result<Option<Rendered>, Error> {
        let (tenants, policy) = (&self.tenants, &request.config.patience);
        let check_throttle = || tenants.admit(tenant, Stage::Render, policy, Instant::now());
        check_throttle()?;
        let admission = tokio::select! {
            biased;
            admission = self.pool.admit(tenant) => admission?,
            () = client_left => return Err(Error::ClientGone),
        };
        // The renders that were ahead in the queue may have earned the tenant its last strikes.
        check_throttle()?;
        let sources = self.fetcher(request, tenant).sources(&self.pool).await?;
        let Some((Inputs { original, assets }, reservation)) = sources else {
            return Ok(None);
        };
        let (asset_bytes, asset_metadata) = assets.into_iter().unzip();
        let bytes = Inputs {
            original: original.0,
            assets: asset_bytes,
        };
        let metadata = Inputs {
            original: original.1,
            assets: asset_metadata,
        };
        let (recipe, limits) = (request.recipe, request.config.limits);
        let card = request.card.as_ref().map(|request| request.card.clone());
        let work = move |memory: &PixelMemory| {
            let _source_memory = reservation;
            draw(bytes, card, recipe, &limits, memory)
        };
        let (variant, took) = self.pool.run(admission, work).await;
        tenants.charge(tenant, Stage::Render, took, policy, Instant::now());
        Ok(Some((variant?, metadata)))
    }

    fn fetcher<'a>(&'a self, request: &'a Request<'a>, tenant: &'a Tenant) -> Fetcher<'a> {
        Fetcher {
            objects: &self.objects,
            tenants: &self.tenants,
            request,
            tenant,
        }
    }
}

/// Runs on a thread of the pool.
fn draw(
    Inputs { original, assets }: Inputs<Bytes>,
    card: Option<Card>,
    recipe: Recipe,
    limits: &Limits,
    memory: &PixelMemory,
) -> Result<Variant, Error> {
    let _pixels;
    let (format, bytes) = match card {
        Some(card) => {
            let job = CardJob::plan(card, original, &assets, recipe, limits)?;
            _pixels = memory.reserve(job.memory())?;
            (job.format(), job.run()?)
        }
        None => {
            let job = Job::plan(original, recipe, limits)?;
            _pixels = memory.reserve(job.memory())?;
            (job.format(), job.run()?)
        }
    };
    let bytes = bytes.into_boxed_slice().into();
    Ok(Variant { format, bytes })
}
