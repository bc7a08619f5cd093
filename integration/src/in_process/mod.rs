//! Stand-ins for a machine, so that real nodes and proxies can run inside one test process.

mod disk;

pub use disk::MemoryDisk;
