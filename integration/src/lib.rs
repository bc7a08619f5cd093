//! A harness for tests of whole clusters: real `thumbring` processes and a real Redis on loopback.
//!
//! ```no_run
//! # async fn story() {
//! let mut cluster = thumbring_integration::Cluster::of(3).start().await;
//! cluster.put("cat.png", b"meow").await;
//! cluster.kill("c");
//! assert_eq!(cluster.get("cat.png").await, b"meow");
//! # }
//! ```
//!
//! [`Cluster`] owns the processes and does things to them. [`Client`], [`S3Client`], [`Admin`] and
//! [`Cli`] talk to them as a user would, [`Disk`] looks at what they stored, [`Relay`] breaks the links between
//! them, and [`Load`] keeps traffic flowing meanwhile. [`chaos`] is the seeded fault suite.
//!
//! [`Builder::in_process`] runs the same cluster inside the test's process, on a paused clock.
//!
//! Anything unexpected is a panic, which fails the test and prints the processes' logs.

pub mod chaos;
pub mod in_process;

mod admin;
mod cli;
mod client;
mod cluster;
mod connector;
mod disk;
mod layout;
mod load;
mod placement;
mod port;
mod process;
mod raw;
mod relay;
mod s3;
mod wait;

pub use admin::{Admin, Metrics, NodeStatus, Owner, Progress, RingStatus, Status};
pub use cli::{Cli, Output, binary};
pub use client::{Client, GIF, Reply, Request, content, path_of};
pub use cluster::{
    ADMIN_TOKEN, Builder, CLUSTER, Cluster, FailingCalls, REDIS, SECRET, UPLOAD_TOKEN,
};
pub use disk::{Disk, Place, Stored};
pub use layout::DiskLayout;
pub use load::{Files, Load, LoadPlan};
pub use placement::Placement;
pub use port::Port;
pub use process::{Process, is_running};
pub use raw::RawConnection;
pub use relay::{Fault, Relay};
pub use s3::{S3_MAIN, S3_OTHER, S3Client, S3Request};
pub use wait::{PATIENCE, eventually, eventually_within, throughout, wait_until};
