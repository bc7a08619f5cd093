//! What the proxy says before an import's uploads: its clock, its size limit, and what its origin
//! makes of each key. The origin is the old server, and what it hides must not become public.

use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode};
use serde::Deserialize;
use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, MAX_FILE_BYTES, Namespace};

use super::upload::{PURPOSE, not_a_proxy, refusal};
use crate::output::printable;
use crate::transfer::Setback;
use crate::transfer::link::{Link, Reply, whole};
use crate::transfer::remote;

/// Not that of an empty body, so a proxy too old to know the question refuses it as an upload.
const WRONG_MD5: &str = "AAAAAAAAAAAAAAAAAAAAAA==";
/// An origin that refuses connections in this many tries, a second apart, has been switched off.
const CONNECTION_TRIES: u32 = 4;

#[derive(Deserialize)]
struct Report {
    now: u64,
    max_size: u64,
    #[serde(flatten)]
    origin: Finding,
}

#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(tag = "origin", rename_all = "lowercase")]
pub enum Finding {
    None,
    Serves { size: Option<u64>, storable: bool },
    Lacks { certain: bool },
    Refuses { status: u16 },
    Redirects,
    Unreachable,
    Fails { cause: String },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// There is none, or the proxy is too old to say.
    None,
    Off,
    On,
    /// The folder is its root, so it has each file for which it answers 404.
    HasFolder,
    /// It answers 404 for every file of the folder.
    LacksFolder,
    /// It answers 200 for a file that cannot exist, and nothing marks that as a placeholder.
    ServesAnything,
}

pub struct Terms {
    pub origin: Origin,
    pub max_size: u64,
    /// How far the proxy's clock is behind this machine's, in milliseconds.
    lag: u64,
}

/// How a file gets into the cluster, if it does.
#[derive(Debug, PartialEq, Eq)]
pub enum Passage {
    Upload,
    /// As an upload, though the origin answers 404 for it.
    Unserved,
    /// The upload's condition makes the proxy store the origin's file, which may be the newer.
    Fetch {
        is_alike: bool,
    },
    Withheld(String),
}

pub const OTHER_BYTES: &str = "the origin serves other bytes for it; --exclude it if it is a \
                               script, or else import it with --ignore-origin";

impl Terms {
    /// Asks about a key that no server has.
    pub async fn learn(link: &Link, prefix: &Key) -> Result<Self, Setback> {
        let name = format!("thumbring-check-{:016x}.jpg", fastrand::u64(..));
        let key = Key::new(
            Namespace::Public,
            &[prefix.name(), name.as_bytes()].concat(),
        );
        let key = key.unwrap_or_else(|_| Key::public(name.as_bytes()));
        let mut tries = 1;
        loop {
            let reply = ask(link, &key).await?;
            if matches!(reply.status.as_u16(), 400 | 403 | 404) {
                return Ok(Self {
                    origin: Origin::None,
                    max_size: MAX_FILE_BYTES,
                    lag: 0,
                });
            }
            let report = read(reply).await?;
            let origin = match report.origin {
                Finding::None => Origin::None,
                Finding::Unreachable if tries < CONNECTION_TRIES => {
                    tries += 1;
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
                Finding::Unreachable => Origin::Off,
                Finding::Serves { storable: true, .. } => Origin::ServesAnything,
                _ => Origin::On,
            };
            return Ok(Self {
                origin,
                max_size: report.max_size,
                lag: now_millis().saturating_sub(report.now),
            });
        }
    }

    /// The earlier of the two clocks, so that neither alone makes a file expire.
    pub fn now(&self) -> u64 {
        now_millis().saturating_sub(self.lag)
    }

    pub async fn passage(
        &self,
        link: &Link,
        key: &Key,
        size: u64,
        is_hidden: bool,
    ) -> Result<Passage, Setback> {
        let finding = match self.origin {
            Origin::None => Finding::None,
            Origin::Off => Finding::Unreachable,
            _ => finding(link, key).await?,
        };
        passage(self.origin, finding, size, is_hidden)
    }
}

fn passage(
    origin: Origin,
    finding: Finding,
    our_size: u64,
    is_hidden: bool,
) -> Result<Passage, Setback> {
    let withheld = |why: &str| Passage::Withheld(why.into());
    Ok(match finding {
        Finding::None => Passage::Upload,
        Finding::Serves { size, storable } => match (size == Some(our_size), storable) {
            (true, false) => Passage::Upload,
            (is_alike, true) if is_alike || origin != Origin::ServesAnything => {
                Passage::Fetch { is_alike }
            }
            // Such as a script's output, or a placeholder.
            _ => return Err(Setback::Lasting(OTHER_BYTES.into())),
        },
        Finding::Lacks { .. } if is_hidden => {
            withheld("it is hidden, and the origin does not serve it")
        }
        Finding::Lacks { certain: false } if origin == Origin::HasFolder => {
            withheld("the origin hides it (404)")
        }
        Finding::Lacks { .. } => Passage::Unserved,
        Finding::Refuses { status } => withheld(&format!("the origin refuses it ({status})")),
        Finding::Redirects => withheld("the origin answers with a redirect"),
        Finding::Unreachable if origin != Origin::Off => return Err(gone()),
        Finding::Unreachable if is_hidden => {
            withheld("it is hidden, and the origin cannot be asked about it")
        }
        Finding::Unreachable => Passage::Upload,
        Finding::Fails { cause } => return Err(failed(&cause)),
    })
}

pub fn gone() -> Setback {
    Setback::Passing("the origin cannot be reached".into())
}

pub fn failed(cause: &str) -> Setback {
    Setback::Passing(printable(cause))
}

pub async fn finding(link: &Link, key: &Key) -> Result<Finding, Setback> {
    Ok(read(ask(link, key).await?).await?.origin)
}

async fn ask<'a>(link: &'a Link, key: &Key) -> Result<Reply<'a>, Setback> {
    let request = remote::request(Method::PUT, key)
        .header(PURPOSE, "ask")
        .header("content-length", 0)
        .header("content-md5", WRONG_MD5);
    link.send(request, whole(Bytes::new())).await
}

async fn read(reply: Reply<'_>) -> Result<Report, Setback> {
    match reply.status {
        StatusCode::OK => serde_json::from_slice(&reply.text().await?).map_err(|_| not_a_proxy()),
        status if status.is_success() => Err(not_a_proxy()),
        _ => Err(refusal(reply).await),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serves(origin: Origin, size: Option<u64>, storable: bool) -> Option<Passage> {
        passage(origin, Finding::Serves { size, storable }, 7, false).ok()
    }

    #[test]
    fn a_file_is_not_uploaded_in_place_of_other_bytes_that_the_origin_serves() {
        let fetch = |is_alike| Some(Passage::Fetch { is_alike });
        for origin in [Origin::On, Origin::ServesAnything] {
            assert_eq!(serves(origin, Some(7), true), fetch(true));
            assert_eq!(serves(origin, Some(7), false), Some(Passage::Upload));
            assert_eq!(serves(origin, Some(8), false), None);
            assert_eq!(serves(origin, None, false), None);
        }
        assert_eq!(serves(Origin::On, Some(8), true), fetch(false));
        assert_eq!(serves(Origin::ServesAnything, Some(8), true), None);
    }

    #[test]
    fn an_origin_that_goes_away_during_a_run_is_waited_for() {
        let unreachable = |origin, is_hidden| passage(origin, Finding::Unreachable, 7, is_hidden);
        assert!(matches!(
            unreachable(Origin::On, false),
            Err(Setback::Passing(_))
        ));
        assert!(matches!(
            unreachable(Origin::Off, false),
            Ok(Passage::Upload)
        ));
        assert!(matches!(
            unreachable(Origin::Off, true),
            Ok(Passage::Withheld(_))
        ));
    }
}
