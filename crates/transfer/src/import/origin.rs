//! Whether a file may be imported, given what the proxy's origin does with its key.
//!
//! The origin is the old server. A file that it hides must not become public through an import.

use serde::Deserialize;

use crate::error::FileError;
use crate::printable::printable;

/// What the origin does with one key, as the proxy reports it.
#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(tag = "origin", rename_all = "lowercase")]
pub enum OriginAnswer {
    None,
    Serves { size: Option<u64>, storable: bool },
    Lacks { certain: bool },
    Refuses { status: u16 },
    Redirects,
    Unreachable,
    Fails { cause: String },
}

/// What the origin does with the folder as a whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OriginState {
    /// There is none, or the proxy is too old to say.
    None,
    Unreachable,
    Reachable,
    /// The folder is the origin's root, so a 404 means that the origin hides the file.
    HasFolder,
    /// It answers 404 for every file of the folder.
    LacksFolder,
    /// It answers 200 for a file that cannot exist, and nothing marks that as a placeholder.
    ServesAnything,
}

/// How a file gets into the cluster, if it does.
#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Upload,
    /// As an upload, though the origin answers 404 for it.
    Unserved,
    /// The upload's precondition makes the proxy store the origin's file, which may be newer.
    Fetch {
        is_same_size: bool,
    },
    /// It is left out, for this reason.
    Withheld(String),
}

pub const OTHER_BYTES: &str = "the origin serves other bytes for it; --exclude it if it is a \
                               script, or else import it with --ignore-origin";

impl OriginState {
    /// Whether nothing shows which files the origin would refuse.
    pub fn cannot_vet_files(self) -> bool {
        matches!(self, Self::Unreachable | Self::LacksFolder)
    }

    pub fn warning(self) -> Option<&'static str> {
        Some(match self {
            Self::Unreachable => {
                "warning: the origin cannot be reached, so files that it would refuse are \
                 imported too. Only hidden ones are left out"
            }
            Self::LacksFolder => {
                "warning: the origin serves none of these files, so nothing shows which of them \
                 it would refuse. All but the hidden ones are imported.\n\
                 warning: if this folder is the old server's, stop, and check origin.host, \
                 origin.url and --prefix"
            }
            Self::ServesAnything => {
                "warning: the origin answers 200 for a file that does not exist, and the proxy \
                 stores that reply. Make the origin answer 404"
            }
            Self::None | Self::Reachable | Self::HasFolder => return None,
        })
    }
}

pub fn admit(
    origin: OriginState,
    answer: OriginAnswer,
    our_size: u64,
    is_hidden: bool,
) -> Result<Admission, FileError> {
    let withheld = |why: &str| Admission::Withheld(why.into());
    Ok(match answer {
        OriginAnswer::None => Admission::Upload,
        OriginAnswer::Serves { size, storable } => match (size == Some(our_size), storable) {
            (true, false) => Admission::Upload,
            (is_same_size, true) if is_same_size || origin != OriginState::ServesAnything => {
                Admission::Fetch { is_same_size }
            }
            // Such as a script's output, or a placeholder.
            _ => return Err(FileError::Permanent(OTHER_BYTES.into())),
        },
        OriginAnswer::Lacks { .. } if is_hidden => {
            withheld("it is hidden, and the origin does not serve it")
        }
        OriginAnswer::Lacks { certain: false } if origin == OriginState::HasFolder => {
            withheld("the origin hides it (404)")
        }
        OriginAnswer::Lacks { .. } => Admission::Unserved,
        OriginAnswer::Refuses { status } => withheld(&format!("the origin refuses it ({status})")),
        OriginAnswer::Redirects => withheld("the origin answers with a redirect"),
        OriginAnswer::Unreachable if origin != OriginState::Unreachable => {
            return Err(unreachable_error());
        }
        OriginAnswer::Unreachable if is_hidden => {
            withheld("it is hidden, and the origin cannot be asked about it")
        }
        OriginAnswer::Unreachable => Admission::Upload,
        OriginAnswer::Fails { cause } => return Err(failure_error(&cause)),
    })
}

pub fn unreachable_error() -> FileError {
    FileError::Transient("the origin cannot be reached".into())
}

pub fn failure_error(cause: &str) -> FileError {
    FileError::Transient(printable(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serves(origin: OriginState, size: Option<u64>, storable: bool) -> Option<Admission> {
        admit(origin, OriginAnswer::Serves { size, storable }, 7, false).ok()
    }

    #[test]
    fn a_file_is_not_uploaded_in_place_of_other_bytes_that_the_origin_serves() {
        let fetch = |is_same_size| Some(Admission::Fetch { is_same_size });
        for origin in [OriginState::Reachable, OriginState::ServesAnything] {
            assert_eq!(serves(origin, Some(7), true), fetch(true));
            assert_eq!(serves(origin, Some(7), false), Some(Admission::Upload));
            assert_eq!(serves(origin, Some(8), false), None);
            assert_eq!(serves(origin, None, false), None);
        }
        assert_eq!(serves(OriginState::Reachable, Some(8), true), fetch(false));
        assert_eq!(serves(OriginState::ServesAnything, Some(8), true), None);
    }

    #[test]
    fn an_origin_that_goes_away_during_a_run_is_waited_for() {
        let unreachable =
            |origin, is_hidden| admit(origin, OriginAnswer::Unreachable, 7, is_hidden);
        assert!(matches!(
            unreachable(OriginState::Reachable, false),
            Err(FileError::Transient(_))
        ));
        assert!(matches!(
            unreachable(OriginState::Unreachable, false),
            Ok(Admission::Upload)
        ));
        assert!(matches!(
            unreachable(OriginState::Unreachable, true),
            Ok(Admission::Withheld(_))
        ));
    }
}
