//! The parts that hold a node's state. None of them runs a task.
//!
//! | Module | Holds |
//! |---|---|
//! | `identity` | which node, disk and run this is |
//! | `storage`, `pool`, `disk_watch` | the store, the threads that wait for it, and its health |
//! | `ring`, `peer` | the ring state in use, and a client for each other node |
//! | `clock` | the time by which files expire |
//! | `ledger`, `last_run` | what the node remembers across restarts |
//! | `rounds`, `stale_keys` | whether the node is caught up, and the keys on which it is not |
//! | `recovery`, `quarantine` | damage to the whole disk, and damage to single files |
//! | `progress` | how far the inbox and a ring change have got |
//! | `proxies` | which proxies are alive |

pub mod clock;
pub mod disk_watch;
pub mod identity;
pub mod last_run;
pub mod ledger;
pub mod peer;
pub mod pool;
pub mod progress;
pub mod proxies;
pub mod quarantine;
pub mod recovery;
pub mod ring;
pub mod rounds;
pub mod stale_keys;
pub mod storage;
