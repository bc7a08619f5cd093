//! A Thumbring proxy's view of the nodes: reads, writes, listings, health and ring changes.
