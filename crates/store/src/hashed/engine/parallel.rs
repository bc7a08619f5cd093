//! Spreading calls over threads, so that the disk can answer several at once.

use std::panic::resume_unwind;

use crate::disk::Disk;

/// Runs `work` on each item, on at most `threads` threads, of which the caller's is one. A disk that
/// never blocks gets no threads.
pub(super) fn in_parallel<T: Send>(
    disk: &dyn Disk,
    items: &mut [T],
    threads: usize,
    work: impl Fn(&mut T) + Sync,
) {
    let threads = if disk.blocks() { threads } else { 1 };
    let share = items.len().div_ceil(threads).max(1);
    let work = |part: &mut [T]| part.iter_mut().for_each(&work);
    std::thread::scope(|scope| {
        let mut parts = items.chunks_mut(share);
        let own = parts.next().unwrap_or_default();
        let others: Vec<_> = parts.map(|part| scope.spawn(move || work(part))).collect();
        work(own);
        for other in others {
            other.join().unwrap_or_else(|panic| resume_unwind(panic));
        }
    });
}
