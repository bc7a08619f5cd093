//! Why a variant was not served.

use std::time::Duration;

use thumbring_render::Asset;

/// Its text is one line that may be shown to the client.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file could not be fetched.
    #[error(transparent)]
    Object(#[from] thumbring_objects::Error),
    /// A file is no picture, is damaged, or is over a limit.
    #[error(transparent)]
    Render(#[from] thumbring_render::Error),
    #[error("the original broke off")]
    Truncated,
    /// The request names no stored template, or its variables do not fit the template.
    #[error("{0}")]
    BadCard(String),
    /// A later release may have stored it.
    #[error("this release cannot read the template: {0}")]
    UnreadableTemplate(String),
    /// A font or picture that a card needs does not exist.
    #[error("{0}: no such file")]
    MissingAsset(Asset),
    /// The inner error is about one of a card's assets, and not about the requested key.
    #[error("{0}: {1}")]
    InAsset(Asset, Box<Error>),
    /// The queue is full, or the render waited too long for a thread or for memory.
    #[error("too many pictures are waiting to be rendered")]
    Overloaded,
    #[error(
        "too many of this tenant's renders or fetches took over {}",
        humantime::format_duration(*.slow)
    )]
    Throttled {
        slow: Duration,
        retry_after_seconds: u64,
    },
    /// The client left while its render was in the queue.
    #[error("the client closed its connection")]
    ClientGone,
}

impl Error {
    /// Whether the cause lies with the servers, and not with the request or its files.
    pub fn is_server_fault(&self) -> bool {
        match self {
            Self::Object(error) => error.is_server_fault(),
            Self::InAsset(_, error) => error.is_server_fault(),
            Self::Truncated | Self::Overloaded => true,
            Self::Render(_)
            | Self::BadCard(_)
            | Self::UnreadableTemplate(_)
            | Self::MissingAsset(_)
            | Self::Throttled { .. }
            | Self::ClientGone => false,
        }
    }

    /// Whether the caller may not read one of the files. That is no failure of a render.
    pub(crate) fn is_denial(&self) -> bool {
        matches!(
            self,
            Self::Object(thumbring_objects::Error::AccessDenied(_))
        )
    }

    /// Names the asset that the error is about. Throttling is about the tenant, and a denial is
    /// about the caller, so those stay as they are.
    pub(crate) fn in_asset(self, asset: &Asset) -> Self {
        match self {
            Self::Throttled { .. } => self,
            _ if self.is_denial() => self,
            _ => Self::InAsset(asset.clone(), Box::new(self)),
        }
    }
}
