//! The threads that render, and the queue and memory in front of them.
//!
//! A render takes a turn, then room for its original, then room for its pixels. Each is taken in
//! that order and none is taken twice, so renders cannot deadlock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::StatusCode;
use thumbring_protocol::config::Size;
use thumbring_render::{Error, Job, Limits, Recipe};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::Variant;
use crate::config::Capacity;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;

/// How long a render waits for a turn, or for memory.
const PATIENCE: Duration = Duration::from_secs(10);
/// While one render runs, the next fetches its original.
const TURNS_A_THREAD: usize = 2;

pub type Room = OwnedSemaphorePermit;

pub struct Pool {
    pub threads: usize,
    /// Only its blocking threads are used. It is never dropped, since that would wait for them.
    runtime: &'static Runtime,
    places: Arc<Semaphore>,
    turns: Arc<Semaphore>,
    sources: Budget,
    pixels: Budget,
}

/// Counts as pending from the moment that it joins the queue.
pub struct Turn {
    _place: OwnedSemaphorePermit,
    running: Option<OwnedSemaphorePermit>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        METRICS.variants.pending.dec();
    }
}

impl Pool {
    pub fn new(capacity: &Capacity) -> std::io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder
            .thread_name("render")
            .max_blocking_threads(capacity.threads);
        let runtime = builder.on_thread_start(give_way).build()?;
        let turns = TURNS_A_THREAD * capacity.threads;
        Ok(Self {
            threads: capacity.threads,
            runtime: Box::leak(Box::new(runtime)),
            places: Arc::new(Semaphore::new(turns + capacity.queue)),
            turns: Arc::new(Semaphore::new(turns)),
            sources: Budget::new(capacity.source_memory),
            pixels: Budget::new(capacity.pixel_memory),
        })
    }

    pub async fn wait_for_turn(&self) -> Result<Turn, Refusal> {
        let place = Arc::clone(&self.places).try_acquire_owned();
        let mut turn = Turn {
            _place: place.map_err(|_| busy())?,
            running: None,
        };
        METRICS.variants.pending.inc();
        turn.running = Some(patiently(&self.turns, 1).await?);
        Ok(turn)
    }

    pub async fn room_for_source(&self, bytes: u64) -> Result<Room, Refusal> {
        self.sources.take(bytes).await
    }

    /// What a render holds goes to its thread, so it stays held if the caller gives up.
    pub async fn render(
        &self,
        turn: Turn,
        (source, source_room): (Bytes, Room),
        recipe: Recipe,
        limits: Limits,
    ) -> Result<Variant, Refusal> {
        let held = (turn, source_room);
        let plan = move || Ok((Job::plan(source, recipe, &limits)?, held));
        let (job, held) = self.run(plan).await?;
        let held = (held, self.pixels.take(job.memory()).await?);
        let variant = self.run(move || {
            let (_held, began, format) = (held, Instant::now(), job.format());
            let bytes = job.run()?.into_boxed_slice().into();
            METRICS
                .variants
                .duration
                .observe(began.elapsed().as_secs_f64());
            Ok(Variant { format, bytes })
        });
        Ok(variant.await?)
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let crashed = |_| Err(Error::Damaged("reading it crashed the decoder".into()));
        self.runtime
            .spawn_blocking(work)
            .await
            .unwrap_or_else(crashed)
    }
}

/// Where cores are short, reads then get about nine tenths of them.
fn give_way() {
    // Elsewhere this would lower the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

/// Memory, counted in KiB.
struct Budget(Arc<Semaphore>, Size);

impl Budget {
    fn new(size: Size) -> Self {
        Self(Arc::new(Semaphore::new(kib(size.0) as usize)), size)
    }

    async fn take(&self, bytes: u64) -> Result<Room, Refusal> {
        if bytes > self.1.0 {
            let cause = format!(
                "it needs {}, and render.memory allows {}",
                Size(bytes),
                self.1
            );
            return Err(Error::TooLarge(cause).into());
        }
        patiently(&self.0, kib(bytes)).await
    }
}

fn kib(bytes: u64) -> u32 {
    bytes.div_ceil(1024).try_into().unwrap_or(u32::MAX)
}

async fn patiently(stock: &Arc<Semaphore>, count: u32) -> Result<OwnedSemaphorePermit, Refusal> {
    let taken = timeout(PATIENCE, Arc::clone(stock).acquire_many_owned(count)).await;
    taken.ok().and_then(Result::ok).ok_or_else(busy)
}

fn busy() -> Refusal {
    Refusal::unavailable("too many pictures are waiting to be rendered")
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Unsupported => Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error),
            _ => Self::new(StatusCode::UNPROCESSABLE_ENTITY, error),
        }
    }
}
