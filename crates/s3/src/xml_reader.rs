//! Reading a request's XML into a small tree, within limits on size, depth and elements.
//!
//! A document type is refused, so the only entities are XML's own five. Namespaces and attributes
//! are dropped, since S3's schemas need neither.

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use crate::error::{Code, Error, Result};
use crate::limits::{XML_DEPTH, XML_ELEMENTS};
use crate::text;

#[derive(Debug, Default)]
pub struct Element {
    name: String,
    text: String,
    children: Vec<Element>,
}

pub fn malformed(why: impl std::fmt::Display) -> Error {
    Error::new(Code::MalformedXML, format!("The XML is not valid: {why}."))
}

pub fn check_size(document: &[u8], limit: usize) -> Result<()> {
    if document.len() > limit {
        let message = format!("This request's document may have at most {limit} bytes.");
        return Code::MaxMessageLengthExceeded.because(message);
    }
    Ok(())
}

/// The document's root, which must have one of these names.
pub fn parse(document: &[u8], roots: &[&str], limit: usize) -> Result<Element> {
    check_size(document, limit)?;
    let document = str::from_utf8(document).map_err(|_| malformed("it is not UTF-8"))?;
    let mut reader = Reader::from_str(document.trim_start_matches('\u{feff}'));
    reader.config_mut().expand_empty_elements = true;

    // `current` starts as a holder for the root, and `parents` are the elements open around it.
    let (mut current, mut parents) = (Element::default(), Vec::new());
    let mut elements = 0;
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(tag) => {
                elements += 1;
                if parents.len() == XML_DEPTH || elements > XML_ELEMENTS {
                    return Err(malformed(format_args!(
                        "the limits are {XML_DEPTH} levels and {XML_ELEMENTS} elements"
                    )));
                }
                parents.push(std::mem::take(&mut current));
                current.name.push_str(tag.local_name().into_inner());
            }
            Event::End(_) => {
                let parent = parents.pop().ok_or_else(|| malformed("a stray end tag"))?;
                let child = std::mem::replace(&mut current, parent);
                current.children.push(child);
            }
            Event::Text(text) => current.text.push_str(&text.xml10_content()),
            Event::CData(text) => current.text.push_str(&text.xml10_content()),
            Event::GeneralRef(name) => {
                let unknown = || malformed("it uses an entity that XML does not define");
                current.text.push(resolve(&name).ok_or_else(unknown)?);
            }
            Event::DocType(_) => return Err(malformed("a document type is not allowed")),
            Event::Eof => break,
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
        }
    }
    let is_whole = parents.is_empty() && current.text.trim().is_empty();
    match current.children.pop() {
        Some(root) if is_whole && current.children.is_empty() && roots.contains(&&*root.name) => {
            Ok(root)
        }
        _ => Err(malformed(format_args!("it must be one <{}>", roots[0]))),
    }
}

/// The character that `&name;` stands for. It takes every reference that a reply can hold.
fn resolve(name: &str) -> Option<char> {
    let code = match (name.strip_prefix("#x"), name.strip_prefix('#')) {
        (Some(hex), _) => u32::from_str_radix(hex, 16).ok()?,
        (None, Some(decimal)) => text::number(decimal)?,
        (None, None) => return resolve_xml_entity(name)?.chars().next(),
    };
    char::from_u32(code)
}

impl Element {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn children(&self) -> &[Self] {
        &self.children
    }

    /// Refuses other children and loose text, so that nothing which a client asks for is ignored.
    pub fn allow(&self, names: &[&str]) -> Result<()> {
        let name = &self.name;
        if let Some(other) = self.children.iter().find(|it| !names.contains(&it.name())) {
            let why = format!("<{name}> may not hold <{:.64}>", other.name);
            return Err(malformed(why));
        }
        match self.text.trim().is_empty() {
            true => Ok(()),
            false => Err(malformed(format_args!("<{name}> may not hold text"))),
        }
    }

    pub fn all<'a>(&'a self, name: &'static str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |it| it.name == name)
    }

    /// The child of this name, which may not be repeated.
    pub fn optional(&self, name: &'static str) -> Result<Option<&Self>> {
        let mut all = self.all(name);
        match (all.next(), all.next()) {
            (first, None) => Ok(first),
            _ => Err(malformed(format_args!("<{name}> is repeated"))),
        }
    }

    pub fn required(&self, name: &'static str) -> Result<&Self> {
        let missing = || malformed(format_args!("<{}> needs <{name}>", self.name));
        self.optional(name)?.ok_or_else(missing)
    }

    /// Exactly as sent, since a key may begin or end with a space.
    pub fn text(&self) -> Result<&str> {
        match self.children.is_empty() {
            true => Ok(&self.text),
            false => Err(malformed(format_args!("<{}> must be text", self.name))),
        }
    }

    pub fn optional_text(&self, name: &'static str) -> Result<Option<&str>> {
        self.optional(name)?.map(Self::text).transpose()
    }

    pub fn integer(&self) -> Result<i64> {
        let digits = self.text()?.trim();
        let integer = match digits.strip_prefix('-') {
            Some(digits) => text::number(digits).map(|it: i64| -it),
            None => text::number(digits),
        };
        integer.ok_or_else(|| malformed(format_args!("<{}> must be a number", self.name)))
    }

    pub fn boolean(&self) -> Result<bool> {
        match &*self.text()?.trim().to_ascii_lowercase() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(malformed(format_args!("<{}> must be a boolean", self.name))),
        }
    }
}
