//! Whether the heap uses transparent huge pages.
//!
//! A hit in a large cache lands on a page that the processor has no translation for, unless pages are
//! huge. But a huge page is resident as a whole, which costs a process tens of MiB. So only a proxy
//! with a large cache has them.

/// From this size of the cache, the extra memory is small beside it.
const WORTHWHILE_CACHE_BYTES: u64 = 256 << 20;

/// Call this first, before the heap grows.
pub fn turn_off() {
    allow(false);
}

pub fn suit_to_cache(cache_bytes: u64) {
    allow(cache_bytes >= WORTHWHILE_CACHE_BYTES);
}

/// The allocator asks for huge pages, and the kernel grants them as its own settings say.
#[cfg(target_os = "linux")]
fn allow(is_allowed: bool) {
    // A refusal costs only speed or memory.
    let _ = rustix::thread::disable_transparent_huge_pages(!is_allowed);
}

#[cfg(not(target_os = "linux"))]
fn allow(_: bool) {}
