//! The storage engine that keeps one file for each key, in hashed folders.
//!
//! - `engine`: its methods
//! - `index`: a digest for each bucket of the ring, kept in memory and rebuilt at each start
//! - `quarantine`: the files that failed a check
//! - `folders`: the tree under `files/`, and finding a key's file in it
//! - `paths` and `trailer`: a file's name, and what follows the uploaded bytes in it
//! - `fields`: what a trailer of format 2 shares with a record in a segment
//! - `file`: reading and checking one file
//! - `temporary`: files in `tmp/`, which a commit renames into place
//! - `durability`: syncs, group commit, and recovering from a sync that failed
//! - `debris`: clearing up at a start, after a crash or a power cut

pub(crate) mod debris;
pub(crate) mod durability;
pub(crate) mod engine;
pub(crate) mod fields;
pub(crate) mod file;
pub(crate) mod folders;
pub(crate) mod index;
pub(crate) mod paths;
pub(crate) mod quarantine;
pub(crate) mod temporary;
pub(crate) mod trailer;
