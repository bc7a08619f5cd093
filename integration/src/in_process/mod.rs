//! Runs a cluster inside the test's own process, on Tokio's paused clock.
//!
//! The nodes, and each proxy's `Cluster` and `Objects`, are the real code. They get stand-ins for
//! their machine: a `disk`, a `network`, a `broker` and a `clock`. `world` holds those for one test,
//! and starts each process as a `task`. In place of the Pingora listeners, a proxy has the small
//! `front_end`.

mod broker;
mod clock;
mod disk;
mod front_end;
mod network;
mod task;
mod world;

pub use broker::MemoryBroker;
pub use clock::VirtualClock;
pub use disk::MemoryDisk;
pub use network::MemoryNetwork;
pub(crate) use task::Task;
pub(crate) use world::World;
