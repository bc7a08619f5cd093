//! The bucket features that are always off, and what Amazon replies when they are.

use crate::error::{Code, Result};
use crate::xml_writer::Writer;

/// A feature that clients ask about. A request to turn one on gets `NotImplemented`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Feature {
    Accelerate,
    Encryption,
    Logging,
    Notification,
    ObjectLock,
    OwnershipControls,
    PublicAccessBlock,
    Replication,
    RequestPayment,
    Tagging,
    Versioning,
    Website,
}

impl Feature {
    pub(crate) fn named(subresource: &str) -> Option<Self> {
        Some(match subresource {
            "accelerate" => Self::Accelerate,
            "encryption" => Self::Encryption,
            "logging" => Self::Logging,
            "notification" => Self::Notification,
            "object-lock" => Self::ObjectLock,
            "ownershipControls" => Self::OwnershipControls,
            "publicAccessBlock" => Self::PublicAccessBlock,
            "replication" => Self::Replication,
            "requestPayment" => Self::RequestPayment,
            "tagging" => Self::Tagging,
            "versioning" => Self::Versioning,
            "website" => Self::Website,
            _ => return None,
        })
    }

    /// Whether Amazon has a `DELETE` for it.
    pub(crate) fn can_be_deleted(self) -> bool {
        self != Self::ObjectLock && self.reply().is_err()
    }

    /// The answer to a `GET`, for a bucket that exists.
    pub fn reply(self) -> Result<String> {
        let empty = |root| Ok(Writer::new(root).finish());
        let code = match self {
            Self::Accelerate => return empty("AccelerateConfiguration"),
            Self::Logging => return empty("BucketLoggingStatus"),
            Self::Notification => return empty("NotificationConfiguration"),
            Self::Versioning => return empty("VersioningConfiguration"),
            Self::RequestPayment => {
                let mut xml = Writer::new("RequestPaymentConfiguration");
                xml.text("Payer", "BucketOwner");
                return Ok(xml.finish());
            }
            Self::Encryption => Code::ServerSideEncryptionConfigurationNotFoundError,
            Self::ObjectLock => Code::ObjectLockConfigurationNotFoundError,
            Self::OwnershipControls => Code::OwnershipControlsNotFoundError,
            Self::PublicAccessBlock => Code::NoSuchPublicAccessBlockConfiguration,
            Self::Replication => Code::ReplicationConfigurationNotFoundError,
            Self::Tagging => Code::NoSuchTagSet,
            Self::Website => Code::NoSuchWebsiteConfiguration,
        };
        Err(code.into())
    }
}
