//! An object's tags, from a header or from XML.

use crate::error::{Code, Result};
use crate::limits::{DOCUMENT_BYTES, TAG_KEY_UNITS, TAG_VALUE_UNITS, TAGS};
use crate::xml_writer::Writer;
use crate::{text, xml_reader};

/// Keys and values, in the order of the keys.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tags(pub Vec<(String, String)>);

impl Tags {
    pub fn from_xml(document: &[u8]) -> Result<Self> {
        let root = xml_reader::parse(document, &["Tagging"], DOCUMENT_BYTES)?;
        root.allow(&["TagSet"])?;
        let set = root.required("TagSet")?;
        set.allow(&["Tag"])?;
        let mut tags = Vec::new();
        for tag in set.all("Tag") {
            tag.allow(&["Key", "Value"])?;
            let (key, value) = (tag.required("Key")?, tag.required("Value")?);
            tags.push((key.text()?.to_owned(), value.text()?.to_owned()));
        }
        Self::checked(tags)
    }

    /// Reads `x-amz-tagging`.
    pub(crate) fn from_query(query: &[u8]) -> Result<Self> {
        let pairs = text::pairs(query).map(|it| it.map(|(key, value)| (key.into(), value.into())));
        match pairs.collect() {
            Some(tags) => Self::checked(tags),
            None => Code::InvalidArgument.because("x-amz-tagging must be a query in UTF-8."),
        }
    }

    fn checked(mut tags: Vec<(String, String)>) -> Result<Self> {
        tags.sort_unstable();
        if tags.len() > TAGS {
            return Code::InvalidTag.because(format!("An object may have at most {TAGS} tags."));
        } else if tags.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Code::InvalidTag.because("Two tags have the same key.");
        }
        let fits = |text: &str, most| {
            text.encode_utf16().count() <= most && !text.contains(char::is_control)
        };
        for (key, value) in &tags {
            if key.is_empty() || !fits(key, TAG_KEY_UNITS) || !fits(value, TAG_VALUE_UNITS) {
                return Code::InvalidTag.because(format!(
                    "A tag's key has 1 to {TAG_KEY_UNITS} characters, and its value at most \
                     {TAG_VALUE_UNITS}. Neither may hold control characters."
                ));
            } else if key.starts_with("aws:") {
                return Code::InvalidTag.because("Keys that begin with aws: are reserved.");
            }
        }
        Ok(Self(tags))
    }

    pub fn to_xml(&self) -> String {
        let mut xml = Writer::new("Tagging");
        xml.element("TagSet", |xml| {
            for (key, value) in &self.0 {
                xml.element("Tag", |xml| {
                    xml.text("Key", key);
                    xml.text("Value", value);
                });
            }
        });
        xml.finish()
    }
}
