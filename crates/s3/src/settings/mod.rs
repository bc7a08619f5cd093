//! The settings of buckets and objects, parsed. Each parser refuses what Thumbring cannot enforce.

mod acl;
mod cors;
mod lifecycle;
mod policy;
mod tags;

use std::net::Ipv4Addr;

pub use acl::Acl;
pub use cors::Cors;
pub use lifecycle::{Lifecycle, LifecycleRule};
pub use policy::Policy;
pub use tags::Tags;

use crate::error::{Code, Result};
use crate::limits::{DOCUMENT_BYTES, RULE_ID_CHARS};
use crate::xml_reader::{self, Element};

/// Amazon's rules for a new bucket's name, which let the name stand in a host name.
pub fn check_bucket_name(name: &str) -> Result<()> {
    let is_label = |label: &str| {
        let is_allowed = |it: u8| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-');
        !label.is_empty() && label.trim_matches('-') == label && label.bytes().all(is_allowed)
    };
    let is_address = name.parse::<Ipv4Addr>().is_ok();
    match (3..=63).contains(&name.len()) && name.split('.').all(is_label) && !is_address {
        true => Ok(()),
        false => Code::InvalidBucketName.because(
            "A bucket's name must be a host name of 3 to 63 lower-case letters, digits, \
             hyphens and dots.",
        ),
    }
}

/// Checks the body of CreateBucket. It may be empty, or name any region.
pub fn check_bucket_configuration(document: &[u8]) -> Result<()> {
    if document.trim_ascii().is_empty() {
        return Ok(());
    }
    let roots = ["CreateBucketConfiguration", "CreateBucketConstraint"];
    let root = xml_reader::parse(document, &roots, DOCUMENT_BYTES)?;
    refuse(&root, &["Location", "Bucket", "Tags"], "a new bucket")?;
    root.allow(&["LocationConstraint", "Location", "Bucket", "Tags"])
}

/// Refuses these children, which are valid at Amazon. An empty one asks for nothing.
fn refuse(element: &Element, names: &[&str], place: &str) -> Result<()> {
    let is_empty = |it: &Element| it.text().is_ok_and(|text| text.trim().is_empty());
    let mut children = element.children().iter();
    match children.find(|it| names.contains(&it.name()) && !is_empty(it)) {
        None => Ok(()),
        Some(child) => {
            let message = format!(
                "Thumbring does not implement <{}> in {place}.",
                child.name()
            );
            Code::NotImplemented.because(message)
        }
    }
}

/// A rule's `ID`, which is empty if it has none.
fn rule_id(rule: &Element) -> Result<String> {
    let id = rule.optional_text("ID")?.unwrap_or_default();
    if id.chars().count() > RULE_ID_CHARS {
        let message = format!("A rule's ID may have at most {RULE_ID_CHARS} characters.");
        return Code::InvalidArgument.because(message);
    }
    Ok(id.to_owned())
}
