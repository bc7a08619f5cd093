//! One entry in a node's inbox. This is a stored format.
//!
//! Format 2 adds the attribute revision, and leaves the sets of namespaces and reasons open.

use std::str::FromStr;

use thumbring_ring::{Key, MAX_KEY_BYTES, Namespace, NodeId, Stamp};

const NEWEST_FORMAT: u32 = 2;

/// A stream entry as Redis holds it: names and values, alternating.
pub type Fields = Vec<Vec<u8>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Upload,
    /// The write went to another owner because the primary was absent.
    Fallback,
    Rebalance,
}

impl Reason {
    pub const ALL: [Self; 3] = [Self::Upload, Self::Fallback, Self::Rebalance];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Upload => "upload",
            Self::Fallback => "fallback",
            Self::Rebalance => "rebalance",
        }
    }
}

/// Says that `source` has this key at this stamp. It names no address and carries no file data.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Event {
    pub key: Key,
    pub stamp: Stamp,
    pub source: NodeId,
    /// The ring epoch that the source knew.
    pub epoch: u64,
    pub reason: Reason,
}

impl Event {
    /// In format 1, which every release reads, unless the key is too long for that.
    pub fn to_fields(&self) -> Fields {
        self.to_fields_for(1)
    }

    /// In the newest format that every node of a cluster in this format reads.
    pub fn to_fields_for(&self, cluster_format: u32) -> Fields {
        // Only a cluster in format 2 has a long key, even if the caller has yet to learn of the upgrade.
        let oldest = 1 + u32::from(self.key.name().len() > MAX_KEY_BYTES);
        let format = cluster_format.clamp(oldest, NEWEST_FORMAT);
        let text = |value: &dyn std::fmt::Display| value.to_string().into_bytes();
        let pairs = [
            ("format", text(&format)),
            ("namespace", text(&self.key.namespace().as_str())),
            ("key", self.key.name().to_vec()),
            ("stamp", text(&self.stamp)),
            ("source", text(&self.source)),
            ("epoch", text(&self.epoch)),
            ("reason", text(&self.reason.as_str())),
        ];
        let revision = (format >= 2).then(|| ("revision", text(&0)));
        let fields = pairs
            .into_iter()
            .chain(revision)
            .flat_map(|(name, value)| [name.into(), value]);
        fields.collect()
    }

    /// Unknown fields are ignored, so that a later release may add some.
    ///
    /// An event about something that this release cannot store is an error. It then becomes a dead
    /// letter, which can be replayed after an upgrade.
    pub fn from_fields(fields: &Fields) -> Result<Self, String> {
        let format: u32 = parsed(fields, "format")?;
        if !(1..=NEWEST_FORMAT).contains(&format) {
            return Err(format!(
                "it has format {format}; this release reads up to {NEWEST_FORMAT}"
            ));
        }
        if format >= 2 {
            let revision = parsed(fields, "revision");
            let revision: u32 = revision.map_err(|why| format!("{why}, in format {format}"))?;
            if revision > 0 {
                return Err(format!(
                    "it has attribute revision {revision}, which this release does not store"
                ));
            }
        }
        let namespace = Namespace::named(&parsed::<String>(fields, "namespace")?);
        let namespace = namespace.ok_or("its namespace is unknown")?;
        let reason: String = parsed(fields, "reason")?;
        let reason = Reason::ALL.into_iter().find(|each| each.as_str() == reason);
        let reason = reason.or((format >= 2).then_some(Reason::Upload));
        let key = if format >= 2 { Key::exact } else { Key::new };
        Ok(Self {
            key: key(namespace, field(fields, "key")?).map_err(|error| error.to_string())?,
            stamp: parsed(fields, "stamp")?,
            source: parsed(fields, "source")?,
            epoch: parsed(fields, "epoch")?,
            reason: reason.ok_or("its reason is unknown")?,
        })
    }
}

fn field<'a>(fields: &'a Fields, name: &str) -> Result<&'a [u8], String> {
    let pair = fields
        .chunks_exact(2)
        .find(|pair| pair[0] == name.as_bytes());
    Ok(&pair.ok_or_else(|| format!("it has no {name} field"))?[1])
}

fn parsed<T: FromStr>(fields: &Fields, name: &str) -> Result<T, String> {
    let text = str::from_utf8(field(fields, name)?).ok();
    let value = text.and_then(|text| text.parse().ok());
    value.ok_or_else(|| format!("its {name} field is malformed"))
}
