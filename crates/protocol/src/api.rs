//! A node's routes, headers and messages.
//!
//! | Under `/files/<key>` | Does |
//! |---|---|
//! | `GET`, `HEAD` | 200 with the file, 410 for a tombstone, 404 for nothing |
//! | `PUT` | stores the file or tombstone that the record header describes |
//! | `POST` | confirms a stamp: pulls it from the source, unless it is here already |
//!
//! A [link](crate::link) carries the same requests as frames, and [`crate::batch`] describes an older
//! way to read several files. Every other route takes and returns JSON, and is declared by a [`Call`].
//! Any route may answer 409 with the node's epoch when
//! the caller planned with another ring.
//!
//! Both sides ignore headers and JSON fields that they do not know, so a later release may add some.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use thumbring_ring::{
    Acceptor, Ballot, Digest, DiskId, Key, NodeId, Proposal, RingState, Span, Stamp, Version,
};

// Released names.
#[doc(hidden)]
pub use self::{
    CheckLevel as Scrutiny, CleanUp as Tidy, CollectTombstones as Collect, GcProgress as Collected,
    Handshake as Greet, HandshakeReply as Greeting,
};

/// The version of this API. It rises when one side may need to know what the other can do. A node
/// gives its own in each [`crate::condition::Report`], and a caller in [`header::API_VERSION`].
pub const VERSION: u32 = 2;
pub const FILES: &str = "/files/";
/// The largest JSON message in either direction.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// The most that is read from a node, or from a spooled upload, in one step.
pub const CHUNK_BYTES: usize = 256 * 1024;
/// A listing stops at about this many entries. It also bounds every other batch of keys.
pub const PAGE_ENTRIES: usize = 1000;
/// For a request that does not depend on placement, such as a pull. A read with it gets the copy as
/// it is stored, even if it has expired.
pub const ANY_EPOCH: u64 = u64::MAX;

/// The newest format of a cluster that a process of this API version can take part in.
pub fn newest_format(api_version: u32) -> u32 {
    match api_version {
        ..=1 => 1,
        2.. => 2,
    }
}

pub mod header {
    /// The epoch that a request was planned with. On a 409, the node's own.
    pub const EPOCH: &str = "thumbring-epoch";
    /// `<cluster>/<id>` of the node that the caller means to reach. Addresses get reused.
    pub const NODE: &str = "thumbring-node";
    /// The caller's [`super::VERSION`]. Callers of version 1 send none.
    pub const API_VERSION: &str = "thumbring-api";
    /// On a probe: a [`crate::clock::ClusterTime`].
    pub const CLUSTER_TIME: &str = "thumbring-cluster-time";
    /// A [`thumbring_ring::FullRecord`]. With attributes, it takes up to 13 KiB.
    pub const RECORD: &str = "thumbring-record";
    /// On a read: start at this byte, and stop before that one.
    pub const OFFSET: &str = "thumbring-offset";
    pub const END: &str = "thumbring-end";
    /// On a read's reply: the node's copy is stale. It knows of a later version, or has lost its copy.
    pub const STALE: &str = "thumbring-doubt";
    /// On a read's reply: the node is not caught up, whatever its last health check said.
    pub const BEHIND: &str = "thumbring-behind";
    /// On a 404: the node's garbage-collection watermark, which is the highest version among the
    /// tombstones that it has removed.
    pub const GC_WATERMARK: &str = "thumbring-horizon";
    /// On a write: `yes` to post events to the other owners, `wait` to do so before replying, or
    /// `deferred`. See [`crate::client::AnnounceMode`].
    pub const ANNOUNCE: &str = "thumbring-announce";
    /// On a hinted handoff: the primary that should have had the write.
    pub const FALLBACK_FOR: &str = "thumbring-fallback-for";
    /// On a conditional write: the stamp that the proxy checked the condition against, or `none`.
    /// If another proxy has written the key since, nothing is stored and the reply has it too.
    pub const PRECONDITION: &str = "thumbring-judged";
    /// On a confirmation: the stamp wanted, and the node that has it.
    pub const STAMP: &str = "thumbring-stamp";
    pub const SOURCE: &str = "thumbring-source";
    /// On a confirmation: this is a read repair, since a read found the copy missing.
    pub const REPAIR: &str = "thumbring-repair";
    /// On a write's reply: the key's stamp before, its stamp now, and whether events were posted.
    pub const BEFORE: &str = "thumbring-before";
    pub const HELD: &str = "thumbring-held";
    pub const POSTED: &str = "thumbring-posted";
    /// On a write's reply: nothing was stored, because the version is below this watermark.
    pub const TOO_OLD: &str = "thumbring-too-old";

    // Released names.
    #[doc(hidden)]
    pub use self::{GC_WATERMARK as HORIZON, PRECONDITION as JUDGED, STALE as DOUBT};
}

/// A JSON request, sent by `POST` to its path.
pub trait Call: Serialize + DeserializeOwned {
    const PATH: &'static str;
    type Reply: Serialize + DeserializeOwned;
}

macro_rules! calls {
    ($($path:literal: $request:ty => $reply:ty;)*) => {
        $(impl $crate::api::Call for $request {
            const PATH: &'static str = $path;
            type Reply = $reply;
        })*
    };
}
pub(crate) use calls;

calls! {
    "/health": GetHealth => Health;
    "/probe": Probe => Health;
    "/ring/get": GetRing => Option<RingState>;
    "/ring/adopt": Adopt => ();
    "/ring/prepare": Prepare => Vote;
    "/ring/accept": Accept => Vote;
    "/catch-up": CatchUp => u64;
    "/compare/greet": Handshake => HandshakeReply;
    "/compare/digests": Digests => Vec<Digest>;
    "/compare/list": List => Page;
    "/holds": Holds => Vec<Option<Stamp>>;
    "/collect": CollectTombstones => Vec<bool>;
    "/tidy": CleanUp => ();
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GetHealth;

/// As [`GetHealth`], from the proxy with this id.
#[derive(Debug, Serialize, Deserialize)]
pub struct Probe(pub u32);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Health {
    /// Random for each run of the process. Round numbers mean nothing across runs.
    pub boot: u64,
    /// Its clock, in milliseconds since 1970.
    pub time: u64,
    /// The proxies that have probed it lately.
    pub proxies: Vec<u32>,
    pub disk: DiskId,
    /// The operator has said that this disk replaces the one on record.
    pub replacement: bool,
    pub cluster_id: Option<String>,
    /// 0 with no ring.
    pub epoch: u64,
    /// A state that it has accepted for a later epoch, and not heard the outcome of.
    pub undecided: Option<Box<RingState>>,
    pub rounds: Rounds,
    /// `None` until the index is built.
    pub total: Option<Digest>,
    /// How many of its keys are stale: the copy was damaged, or could not be fetched.
    #[serde(default)]
    pub doubted: usize,
    pub free_bytes: u64,
    /// The part of `free_bytes` that it keeps for deletes.
    pub reserve: u64,
    pub files_per_second: u32,
    pub work: Option<Work>,
    pub refill: Option<Refill>,
}

/// How far a node has caught up, in the numbers of its anti-entropy rounds. See [`CatchUp`].
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Rounds {
    /// The round that the node itself needs before it can be trusted.
    pub needed: u64,
    /// The last round that covered every partner within reach, and the inbox.
    pub caught_up: u64,
    /// The last round that covered every partner.
    pub complete: u64,
}

/// A node's share of a ring change's current phase.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Work {
    /// The phase's [`RingState::since`].
    pub since: u64,
    /// It has offered all that it had to offer.
    pub sent: bool,
    pub done: bool,
    pub files_done: u64,
    pub files_total: u64,
    pub bytes_done: u64,
    pub bytes_total: u64,
}

/// How far a replaced disk has been filled from the other owners.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Refill {
    pub files_done: u64,
    pub files_left: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GetRing;

/// Tells a node of a state that has been decided.
#[derive(Debug, Serialize, Deserialize)]
pub struct Adopt(pub RingState);

/// Phase 1 of Paxos.
#[derive(Debug, Serialize, Deserialize)]
pub struct Prepare(pub Ballot);

/// Phase 2 of Paxos.
#[derive(Debug, Serialize, Deserialize)]
pub struct Accept(pub Proposal);

#[derive(Debug, Serialize, Deserialize)]
pub enum Vote {
    Granted(Box<Acceptor>),
    /// It has promised this higher ballot.
    Outbid(Ballot),
    /// That epoch is over: here is the node's state.
    Decided(Box<RingState>),
}

/// Asks for an anti-entropy round that begins after this call. The reply is the round's number.
#[derive(Debug, Serialize, Deserialize)]
pub struct CatchUp;

/// How far one node has garbage-collected tombstones with a partner's consent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GcProgress {
    /// Rises with each batch. A partner that remembers a lower one has gone back in time.
    pub batch: u64,
    /// The garbage-collection watermark: the highest version among those tombstones.
    pub horizon: Version,
}

/// Opens an anti-entropy session between two owners.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handshake {
    pub from: NodeId,
    pub collected: GcProgress,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HandshakeReply {
    pub indexed: bool,
    pub collected: GcProgress,
    /// The node does not remember the caller's latest collection, so it may hold deleted files.
    pub forgetful: bool,
    /// The node's garbage-collection watermark, over all its partners.
    pub horizon: Option<Version>,
}

/// Asks for the digest of each span.
#[derive(Debug, Serialize, Deserialize)]
pub struct Digests(pub Vec<Span>);

/// How closely a listing checks each file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum CheckLevel {
    /// Read only the trailer.
    Trailers,
    /// Check every byte.
    Report,
    /// Check every byte, and move what is damaged to quarantine.
    Quarantine,
}

/// Asks for the first [`Page`] of the files and tombstones in a span.
#[derive(Debug, Serialize, Deserialize)]
pub struct List {
    pub span: Span,
    pub scrutiny: CheckLevel,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: Key,
    /// As stored: an expired file that is not yet swept is still a file here.
    pub stamp: Stamp,
    pub length: u64,
    pub modified: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Page {
    pub entries: Vec<Entry>,
    /// The positions of damaged files.
    pub damaged: Vec<u64>,
    /// The positions of stale keys, for which the node may lack the latest write.
    #[serde(default)]
    pub doubted: Vec<u64>,
    /// What is left of the span.
    pub rest: Option<Span>,
}

/// Asks which stamps a node holds for these keys, synced and with every byte checked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Holds(pub Vec<Key>);

/// Asks whether these tombstones may be garbage-collected. The node consents to each one for whose
/// key it holds nothing older.
#[derive(Debug, Serialize, Deserialize)]
pub struct CollectTombstones {
    pub greet: Handshake,
    pub batch: u64,
    pub tombstones: Vec<(Key, Stamp)>,
}

/// Has a node clean up the files in a span that it does not own.
#[derive(Debug, Serialize, Deserialize)]
pub struct CleanUp(pub Span);
