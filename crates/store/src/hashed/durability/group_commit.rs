//! Group commit: one sync for many files.
//!
//! Syncing the whole filesystem takes far fewer trips to the disk than syncing each file and folder.
//! But it also waits for other programs' writes and reports their errors. So it runs on a thread of
//! its own, and a caller that has waited too long syncs its own files instead. A caller cannot recover
//! from a failure in that way, because a second sync can succeed with the data gone.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// How long a caller waits for the group's sync.
const TIMEOUT: Duration = Duration::from_millis(250);
/// How long writes sync their own files after the group's sync was too slow.
const BACKOFF: Duration = Duration::from_secs(5);

type SyncEverything = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

pub(crate) struct GroupCommit {
    shared: Arc<Shared>,
    /// `None` if a thread runs the syncs.
    inline: Option<SyncEverything>,
}

#[derive(Default)]
struct Shared {
    rounds: Mutex<Rounds>,
    wanted: Condvar,
    finished: Condvar,
}

/// The group's syncs are numbered from 1, and run one at a time.
#[derive(Default)]
struct Rounds {
    wanted: u64,
    started: u64,
    finished: u64,
    backoff_until: Option<Instant>,
    /// A failure fails every write under way, though it may be another program's and may come again.
    /// So the first failure ends group commit until the store is opened again.
    ended: bool,
}

impl Rounds {
    fn is_available(&self) -> bool {
        !self.ended
            && self
                .backoff_until
                .is_none_or(|until| until <= Instant::now())
    }

    fn finish(&mut self, result: io::Result<()>) {
        match result {
            Ok(()) => self.finished = self.started,
            Err(error) => {
                tracing::warn!("each write now syncs alone, as a shared sync failed: {error}");
                self.ended = true;
            }
        }
    }
}

impl GroupCommit {
    /// `sync_everything` must make all that was written before it began durable, or fail.
    pub fn start(
        sync_everything: impl FnMut() -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let served = Arc::clone(&shared);
        let thread = std::thread::Builder::new().name("sync".into());
        thread.spawn(move || served.serve(sync_everything))?;
        Ok(Self {
            shared,
            inline: None,
        })
    }

    /// For a disk that never blocks. Each caller runs the sync itself, with no thread and no timeout.
    pub fn inline(sync_everything: impl Fn() -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self {
            shared: Arc::default(),
            inline: Some(Box::new(sync_everything)),
        }
    }

    pub fn is_available(&self) -> bool {
        self.shared.rounds.lock().is_available()
    }

    pub fn has_failed(&self) -> bool {
        self.shared.rounds.lock().ended
    }

    /// Waits for the next sync. Returns whether all that was written before this call is durable.
    pub fn join(&self) -> bool {
        let mut rounds = self.shared.rounds.lock();
        if !rounds.is_available() {
            return false;
        }
        if let Some(sync_everything) = &self.inline {
            rounds.started += 1;
            rounds.finish(sync_everything());
            return !rounds.ended;
        }
        // The sync that is running may have passed the caller's file already.
        let ours = rounds.started + 1;
        rounds.wanted = ours;
        self.shared.wanted.notify_one();
        let is_pending = |rounds: &mut Rounds| rounds.finished < ours && !rounds.ended;
        let wait = self
            .shared
            .finished
            .wait_while_for(&mut rounds, is_pending, TIMEOUT);
        if wait.timed_out() {
            rounds.backoff_until = Some(Instant::now() + BACKOFF);
        }
        rounds.finished >= ours
    }
}

impl Drop for GroupCommit {
    fn drop(&mut self) {
        self.shared.rounds.lock().ended = true;
        self.shared.wanted.notify_one();
    }
}

impl Shared {
    fn serve(&self, mut sync_everything: impl FnMut() -> io::Result<()>) {
        let mut rounds = self.rounds.lock();
        while !rounds.ended {
            if rounds.wanted == rounds.started {
                self.wanted.wait(&mut rounds);
                continue;
            }
            rounds.started += 1;
            let result = MutexGuard::unlocked(&mut rounds, &mut sync_everything);
            rounds.finish(result);
            self.finished.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    /// A disk whose syncs each announce their start, and end when the test says how.
    fn disk() -> (
        GroupCommit,
        mpsc::Receiver<()>,
        mpsc::Sender<io::Result<()>>,
    ) {
        let ((start, started), (end, ended)) = (mpsc::channel(), mpsc::channel());
        let sync = move || {
            let _ = start.send(());
            ended.recv().unwrap_or(Ok(()))
        };
        (GroupCommit::start(sync).unwrap(), started, end)
    }

    #[test]
    fn a_write_is_covered_only_by_a_sync_that_began_after_it() {
        let [written, durable, covered] = [(); 3].map(|()| Arc::new(AtomicUsize::new(0)));
        let (seen, synced) = (Arc::clone(&written), Arc::clone(&durable));
        let sync = GroupCommit::start(move || {
            let before = seen.load(SeqCst);
            thread::sleep(Duration::from_micros(200));
            synced.store(before, SeqCst);
            Ok(())
        });
        let sync = sync.unwrap();
        let write = || {
            let number = written.fetch_add(1, SeqCst) + 1;
            if sync.join() {
                assert!(durable.load(SeqCst) >= number);
                covered.fetch_add(1, SeqCst);
            }
        };
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..100).for_each(|_| write()));
            }
        });
        assert!(covered.load(SeqCst) > 0);
    }

    #[test]
    fn a_failure_ends_sharing() {
        let (sync, started, end) = disk();
        end.send(Err(io::ErrorKind::Other.into())).unwrap();
        assert!(!sync.join());
        // The thread's end closes the channel.
        assert_eq!(started.iter().count(), 1);
        assert!(sync.has_failed() && !sync.join());
    }

    #[test]
    fn an_inline_sync_runs_on_the_callers_thread_until_it_fails() {
        let (caller, calls) = (thread::current().id(), AtomicUsize::new(0));
        let sync = GroupCommit::inline(move || {
            assert_eq!(thread::current().id(), caller);
            match calls.fetch_add(1, SeqCst) {
                1 => Err(io::ErrorKind::Other.into()),
                _ => Ok(()),
            }
        });
        assert_eq!([(); 3].map(|()| sync.join()), [true, false, false]);
        assert!(sync.has_failed());
    }

    #[test]
    fn a_sync_that_hangs_is_not_waited_out() {
        let (sync, _started, _end) = disk();
        assert!(!sync.join());
        assert!(sync.shared.rounds.lock().backoff_until.is_some() && !sync.has_failed());
    }
}
