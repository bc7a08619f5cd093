//! A bucket's lifecycle rules: expiry by age and prefix.
//!
//! Rules delete data, so a filter that Thumbring cannot apply is refused and never widened.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::HeaderValue;
use percent_encoding::utf8_percent_encode;

use super::{refuse, rule_id};
use crate::error::{Code, Result};
use crate::limits::{KEY_BYTES, LIFECYCLE_BYTES, LIFECYCLE_RULES};
use crate::text::{self, COMPONENT, LAST_SECOND};
use crate::xml_reader::{self, Element, check_size, malformed};
use crate::xml_writer::Writer;

const DAY: u64 = 24 * 60 * 60;
const PLACE: &str = "a lifecycle rule. Expire by age and prefix";
const OTHER_FILTERS: [&str; 3] = ["Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"];

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lifecycle {
    pub rules: Vec<LifecycleRule>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub prefix: String,
    /// An object expires at the first midnight, in UTC, once it is this many days old.
    pub expire_days: Option<u32>,
    /// The same for an upload that was never completed.
    pub abort_days: Option<u32>,
    /// Whether the prefix came in a `Filter`, as it has since 2016.
    has_filter: bool,
    /// These two act only on versioned buckets. They are kept so that a client reads them back.
    expires_delete_markers: Option<bool>,
    noncurrent_days: Option<u32>,
}

fn days(parent: &Element, name: &'static str) -> Result<u32> {
    match i32::try_from(parent.required(name)?.integer()?) {
        Ok(days @ 1..) => Ok(days.unsigned_abs()),
        _ => Code::InvalidArgument.because(format!("<{name}> must be a positive integer.")),
    }
}

/// The prefix in a `Filter`, or in the `And` within it.
fn filter_prefix(filter: &Element) -> Result<&str> {
    refuse(filter, &OTHER_FILTERS, PLACE)?;
    if let Some(and) = filter.optional("And")? {
        filter.allow(&["And"])?;
        return filter_prefix(and);
    }
    filter.allow(&["Prefix"])?;
    Ok(filter.optional_text("Prefix")?.unwrap_or_default())
}

/// The first midnight, in UTC, that is at least this many days after `start`.
fn midnight_after(start: SystemTime, days: u32) -> SystemTime {
    let seconds = (text::unix_seconds(start).div_ceil(DAY) + u64::from(days)) * DAY;
    UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND))
}

impl LifecycleRule {
    /// When this rule expires an object, if it does.
    pub fn expires_at(&self, key: &[u8], modified: SystemTime) -> Option<SystemTime> {
        let days = self.expire_days.filter(|_| self.covers(key))?;
        Some(midnight_after(modified, days))
    }

    /// When this rule aborts an upload that is never completed, if it does.
    pub fn aborts_at(&self, key: &[u8], initiated: SystemTime) -> Option<SystemTime> {
        let days = self.abort_days.filter(|_| self.covers(key))?;
        Some(midnight_after(initiated, days))
    }

    fn covers(&self, key: &[u8]) -> bool {
        self.enabled && key.starts_with(self.prefix.as_bytes())
    }

    fn parse(element: &Element) -> Result<Self> {
        refuse(
            element,
            &["Transition", "NoncurrentVersionTransition"],
            PLACE,
        )?;
        element.allow(&[
            "ID",
            "Status",
            "Prefix",
            "Filter",
            "Expiration",
            "AbortIncompleteMultipartUpload",
            "NoncurrentVersionExpiration",
        ])?;
        let filter = element.optional("Filter")?;
        let prefix = match (filter, element.optional_text("Prefix")?) {
            (Some(filter), None) => filter_prefix(filter)?,
            (None, Some(prefix)) => prefix,
            _ => return Err(malformed("a rule needs either <Filter> or <Prefix>")),
        };
        if prefix.len() > KEY_BYTES {
            return Code::InvalidRequest.because("A rule's prefix is longer than any key.");
        }
        let mut rule = Self {
            id: rule_id(element)?,
            enabled: match element.required("Status")?.text()?.trim() {
                "Enabled" => true,
                "Disabled" => false,
                _ => return Err(malformed("<Status> must be Enabled or Disabled")),
            },
            prefix: prefix.to_owned(),
            has_filter: filter.is_some(),
            ..Self::default()
        };
        rule.parse_actions(element)?;
        Ok(rule)
    }

    fn parse_actions(&mut self, element: &Element) -> Result<()> {
        let expiration = element.optional("Expiration")?;
        if let Some(action) = expiration {
            refuse(action, &["Date"], PLACE)?;
            if let Some(markers) = action.optional("ExpiredObjectDeleteMarker")? {
                self.expires_delete_markers = Some(markers.boolean()?);
            }
            if action.optional("Days")?.is_some() || self.expires_delete_markers.is_none() {
                self.expire_days = Some(days(action, "Days")?);
            }
            action.allow(&["Days", "ExpiredObjectDeleteMarker"])?;
        }
        if let Some(action) = element.optional("AbortIncompleteMultipartUpload")? {
            action.allow(&["DaysAfterInitiation"])?;
            self.abort_days = Some(days(action, "DaysAfterInitiation")?);
        }
        if let Some(action) = element.optional("NoncurrentVersionExpiration")? {
            refuse(action, &["NewerNoncurrentVersions"], PLACE)?;
            action.allow(&["NoncurrentDays"])?;
            self.noncurrent_days = Some(days(action, "NoncurrentDays")?);
        }
        match expiration.is_some() || self.abort_days.or(self.noncurrent_days).is_some() {
            true => Ok(()),
            false => Code::InvalidRequest.because("A rule needs at least one action."),
        }
    }

    fn write(&self, xml: &mut Writer) {
        xml.text("ID", &self.id);
        match self.has_filter {
            true => xml.element("Filter", |xml| xml.text("Prefix", &self.prefix)),
            false => xml.text("Prefix", &self.prefix),
        }
        xml.text("Status", if self.enabled { "Enabled" } else { "Disabled" });
        if self.expire_days.is_some() || self.expires_delete_markers.is_some() {
            xml.element("Expiration", |xml| {
                if let Some(days) = self.expire_days {
                    xml.value("Days", days);
                }
                if let Some(expires) = self.expires_delete_markers {
                    xml.value("ExpiredObjectDeleteMarker", expires);
                }
            });
        }
        for (action, name, days) in [
            (
                "NoncurrentVersionExpiration",
                "NoncurrentDays",
                self.noncurrent_days,
            ),
            (
                "AbortIncompleteMultipartUpload",
                "DaysAfterInitiation",
                self.abort_days,
            ),
        ] {
            if let Some(days) = days {
                xml.element(action, |xml| xml.value(name, days));
            }
        }
    }
}

impl Lifecycle {
    /// A rule with no id is given one. It can read whatever [`Lifecycle::to_xml`] gives.
    pub fn from_xml(document: &[u8]) -> Result<Self> {
        let roots = ["LifecycleConfiguration", "BucketLifecycleConfiguration"];
        let root = xml_reader::parse(document, &roots, LIFECYCLE_BYTES)?;
        root.allow(&["Rule"])?;
        let rules = root.all("Rule").map(LifecycleRule::parse);
        let mut rules: Vec<_> = rules.collect::<Result<_>>()?;
        if !(1..=LIFECYCLE_RULES).contains(&rules.len()) {
            return Err(malformed(format!(
                "it must have 1 to {LIFECYCLE_RULES} rules"
            )));
        }
        let mut ids = HashSet::new();
        if rules
            .iter()
            .any(|it| !it.id.is_empty() && !ids.insert(it.id.clone()))
        {
            return Code::InvalidArgument.because("Two rules have the same ID.");
        }
        let free_ids = (1u32..)
            .map(|n| format!("rule-{n}"))
            .filter(|it| !ids.contains(it));
        for (rule, id) in rules.iter_mut().filter(|it| it.id.is_empty()).zip(free_ids) {
            rule.id = id;
        }
        let lifecycle = Self { rules };
        check_size(lifecycle.to_xml().as_bytes(), LIFECYCLE_BYTES)?;
        Ok(lifecycle)
    }

    pub fn to_xml(&self) -> String {
        let mut xml = Writer::new("LifecycleConfiguration");
        for rule in &self.rules {
            xml.element("Rule", |xml| rule.write(xml));
        }
        xml.finish()
    }

    /// The value of `x-amz-expiration`, from the rule that expires this object first.
    pub fn expiration_header(&self, key: &str, modified: SystemTime) -> Option<HeaderValue> {
        let expiry = |rule: &LifecycleRule| rule.expires_at(key.as_bytes(), modified);
        let rules = self.rules.iter();
        let (date, id) = rules.filter_map(|it| Some((expiry(it)?, &it.id))).min()?;
        let (date, id) = (
            httpdate::HttpDate::from(date),
            utf8_percent_encode(id, COMPONENT),
        );
        format!("expiry-date=\"{date}\", rule-id=\"{id}\"")
            .try_into()
            .ok()
    }
}
