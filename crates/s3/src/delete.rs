//! The body of DeleteObjects.

use crate::error::{Code, Error, Result};
use crate::limits::{KEY_BYTES, KEYS_TO_DELETE, LIST_DOCUMENT_BYTES};
use crate::unsupported;
use crate::xml_reader::{self, Element, malformed};

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeleteObjects {
    /// Whether the reply lists only the failures.
    pub quiet: bool,
    pub objects: Vec<ObjectToDelete>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectToDelete {
    pub key: String,
    /// The object is deleted only if it has this ETag, which may lack its quotes.
    pub etag: Option<String>,
    pub version_id: Option<String>,
    /// Why this object must be left alone. The rest of the request goes ahead.
    pub refusal: Option<Error>,
}

impl DeleteObjects {
    pub fn from_xml(document: &[u8]) -> Result<Self> {
        let root = xml_reader::parse(document, &["Delete"], LIST_DOCUMENT_BYTES)?;
        root.allow(&["Quiet", "Object"])?;
        if !(1..=KEYS_TO_DELETE).contains(&root.all("Object").count()) {
            let why = format!("it must name from 1 to {KEYS_TO_DELETE} objects");
            return Err(malformed(why));
        }
        Ok(Self {
            quiet: root
                .optional("Quiet")?
                .map_or(Ok(false), Element::boolean)?,
            objects: root.all("Object").map(object).collect::<Result<_>>()?,
        })
    }
}

fn object(element: &Element) -> Result<ObjectToDelete> {
    element.allow(&["Key", "VersionId", "ETag", "Size", "LastModifiedTime"])?;
    let key = element.required("Key")?.text()?;
    let version_id = element.optional_text("VersionId")?;
    let version_id = version_id.filter(|it| !it.is_empty());
    let other_condition = element.optional("Size")?;
    let other_condition = other_condition.or(element.optional("LastModifiedTime")?);
    let refusal = if key.is_empty() || key.contains('\0') {
        Some(Error::new(Code::InvalidArgument, "This is not a key."))
    } else if key.len() > KEY_BYTES {
        Some(Code::KeyTooLongError.into())
    } else if other_condition.is_some() {
        let message = "Thumbring implements only the ETag as a condition on a delete.";
        Some(Error::new(Code::NotImplemented, message))
    } else {
        unsupported::check_version(version_id).err()
    };
    Ok(ObjectToDelete {
        key: key.to_owned(),
        etag: element.optional_text("ETag")?.map(|it| it.trim().into()),
        version_id: version_id.map(String::from),
        refusal,
    })
}
