//! The figures that [`Objects`] keeps, which are copied at each scrape.

use std::sync::Arc;

use thumbring_objects::{CacheConfig, Objects};
use thumbring_protocol::metrics::{counter, gauge, on_scrape};

pub fn declare(objects: &Arc<Objects>, cache: &CacheConfig) {
    let help = "Memory that the cache may take";
    gauge("thumbring_proxy_cache_limit_bytes", help).set(cache.memory.0 as i64);
    on_scrape(objects, show);
}

fn show(objects: &Objects) {
    let stats = objects.stats();
    for (name, help, value) in [
        (
            "thumbring_proxy_cache_entries",
            "Files in the cache",
            stats.cache_entries,
        ),
        (
            "thumbring_proxy_cache_bytes",
            "Memory that the cached files take",
            stats.cache_bytes,
        ),
        (
            "thumbring_proxy_cache_sending_bytes",
            "Memory that large files take while they are being sent",
            stats.sending_bytes,
        ),
        (
            "thumbring_proxy_spilled_bytes",
            "Replies that are being sent from temporary files, for want of memory",
            stats.spilled_bytes,
        ),
    ] {
        gauge(name, help).set(value as i64);
    }
    let help = "Requests to the origin";
    let fetches = counter("thumbring_proxy_origin_fetches_total", help);
    fetches.inc_by(stats.origin_fetches.saturating_sub(fetches.get()));
}
