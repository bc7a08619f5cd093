//! The storage engine of format 2: a log of records in segments, and an index of every key.
//!
//! Small files and tombstones are records in the log. Larger files stay with the `hashed` engine, and
//! the log points to them. `docs/storage.md` explains the design.
//!
//! Each module uses only those that are listed after it.
//!
//! - `engine`: the log and its index at work. [`Packed`] replaces it when it must be opened again
//! - `context`: the settings and locks that outlive an engine
//! - `table`: what is known about each segment
//! - `index`: each key's record and place
//! - `tree`: the ordered map on disk that holds the index
//! - `segment`: the stored format

pub(crate) mod context;
pub(crate) mod engine;
pub(crate) mod index;
pub(crate) mod segment;
mod table;
mod tree;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use self::context::{Context, Packing};
use self::engine::{Engine, Stop, unavailable};
use self::segment::ids_in;
use self::segment::manifest::Manifest;
use crate::error::{Error, Outcome};
use crate::hashed::engine::Hashed;

/// A read or a write waits this long for a rebuild. It starts one itself only for this many segments.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const QUICK_SEGMENTS: usize = 64;
/// How many engines one call tries.
const MAX_ENGINES: usize = 3;

pub(crate) struct Packed {
    pub context: Arc<Context>,
    /// `None` while the index must be rebuilt.
    engine: RwLock<Option<Arc<Engine>>>,
    /// Held while opening an engine.
    opening: Mutex<()>,
    /// Opening has failed or is taking long, so calls fail at once and leave it to the background.
    is_slow: AtomicBool,
}

impl Packed {
    /// Replays the end of the log. A rebuild of the index, which can take minutes, is left for later.
    pub fn open(hashed: &Arc<Hashed>, packing: Packing) -> Result<Self, Error> {
        let context = Arc::new(Context::open(hashed, packing)?);
        let engine = Engine::resume(&context, None).or_else(|error| match error {
            _ if error.needs_later_release() => Err(error),
            _ => {
                tracing::warn!("cannot resume from the index: {error}");
                Ok(None)
            }
        })?;
        Ok(Self::with_engine(context, engine))
    }

    /// Starts the log of a directory that is still in format 1.
    pub fn create(hashed: &Arc<Hashed>, packing: Packing) -> Result<Self, Error> {
        let context = Arc::new(Context::open(hashed, packing)?);
        let (disk, root) = context.place();
        // Segments are here already if a backup in format 1 was copied over this directory.
        if ids_in(disk, root)?.is_empty() {
            Manifest::new().save(disk, root)?;
        }
        let engine = Engine::rebuild(&context)?;
        Ok(Self::with_engine(context, Some(engine)))
    }

    fn with_engine(context: Arc<Context>, engine: Option<Engine>) -> Self {
        Self {
            context,
            engine: RwLock::new(engine.map(Arc::new)),
            opening: Mutex::default(),
            is_slow: AtomicBool::new(false),
        }
    }

    /// The engine, if it is in service. Never waits.
    pub fn running(&self) -> Option<Arc<Engine>> {
        self.engine
            .read()
            .clone()
            .filter(|it| it.stopped().is_none())
    }

    /// Runs work on the engine, and again on a new engine if that one stopped meanwhile.
    pub fn run<T>(&self, work: impl Fn(&Arc<Engine>) -> Result<T, Error>) -> Result<T, Error> {
        for _ in 1..MAX_ENGINES {
            let engine = self.soon()?;
            match work(&engine) {
                Err(_) if engine.stopped().is_some() => {}
                result => return result,
            }
        }
        work(&self.soon()?)
    }

    /// As [`Packed::run`] for a batch. Only the files that failed go to a new engine.
    pub fn commit<F>(
        &self,
        files: &mut [F],
        commit: impl Fn(&Engine, &mut [&mut F]) -> Vec<Outcome>,
    ) -> Vec<Outcome> {
        let mut outcomes: Vec<Outcome> = files.iter().map(|_| Err(Error::WouldBlock)).collect();
        for _ in 0..MAX_ENGINES {
            let left = files
                .iter_mut()
                .zip(&mut outcomes)
                .filter(|it| it.1.is_err());
            let (mut files, slots): (Vec<_>, Vec<_>) = left.unzip();
            if files.is_empty() {
                break;
            }
            let engine = self.soon();
            let results = match &engine {
                Ok(engine) => commit(engine, &mut files),
                Err(error) => files.iter().map(|_| Err(error.duplicate())).collect(),
            };
            slots
                .into_iter()
                .zip(results)
                .for_each(|(slot, result)| *slot = result);
            if !engine.is_ok_and(|it| it.stopped().is_some()) {
                break;
            }
        }
        outcomes
    }

    /// The engine, after a short wait at most.
    pub fn soon(&self) -> Result<Arc<Engine>, Error> {
        if let Some(engine) = self.running() {
            return Ok(engine);
        }
        if !self.is_slow.load(Ordering::Acquire)
            && let Some(_opening) = self.opening.try_lock_for(LONGEST_WAIT)
        {
            let (disk, root) = self.context.place();
            if self.running().is_some() || ids_in(disk, root)?.len() <= QUICK_SEGMENTS {
                return self.open_engine();
            }
        }
        self.is_slow.store(true, Ordering::Release);
        Err(unavailable())
    }

    /// The engine, however long it takes to open.
    pub fn eventually(&self) -> Result<Arc<Engine>, Error> {
        self.running().map(Ok).unwrap_or_else(|| {
            let _opening = self.opening.lock();
            self.open_engine()
        })
    }

    fn open_engine(&self) -> Result<Arc<Engine>, Error> {
        let opened = self.running().map_or_else(|| self.replace_engine(), Ok);
        self.is_slow.store(opened.is_err(), Ordering::Release);
        opened
    }

    fn replace_engine(&self) -> Result<Arc<Engine>, Error> {
        let old = self.engine.read().clone();
        old.iter().for_each(|it| it.wait_until_idle());
        // Nothing is written into a directory that has been emptied or replaced.
        if !self.context.is_in_place()? {
            return Err(unavailable());
        }
        let resumed = match old.filter(|it| it.stopped() == Some(Stop::Reopen)) {
            Some(old) => Engine::resume(&self.context, Some(Arc::clone(&old.index.map.tree)))?,
            None => None,
        };
        *self.engine.write() = None;
        let engine = Arc::new(resumed.map_or_else(|| Engine::rebuild(&self.context), Ok)?);
        *self.engine.write() = Some(Arc::clone(&engine));
        Ok(engine)
    }
}
