//! Thumbring's render pool, its fair shares and the cache of variants.
