//! Writing a reply's XML. Every value goes through one escaping function, so it stays text.

use std::fmt::{Display, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use percent_encoding::utf8_percent_encode;

use crate::text::{LAST_SECOND, PATH, unix_seconds};

/// Every document starts with this.
pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const NAMESPACE: &str = " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"";

pub struct Writer {
    xml: String,
    root: &'static str,
}

/// XML 1.0 has no way to write these.
fn is_forbidden(it: char) -> bool {
    (it < ' ' && !matches!(it, '\t' | '\n' | '\r')) || matches!(it, '\u{fffe}' | '\u{ffff}')
}

impl Writer {
    pub fn new(root: &'static str) -> Self {
        Self::start(root, NAMESPACE)
    }

    pub fn without_namespace(root: &'static str) -> Self {
        Self::start(root, "")
    }

    fn start(root: &'static str, attributes: &str) -> Self {
        let mut xml = String::with_capacity(512);
        xml.extend([DECLARATION, "<", root, attributes, ">"]);
        Self { xml, root }
    }

    /// Elements with no root, to be placed in a document by [`Writer::append`].
    pub fn fragment() -> Self {
        Self {
            xml: String::new(),
            root: "",
        }
    }

    pub fn append(&mut self, fragment: &Self) {
        self.xml.push_str(&fragment.xml);
    }

    /// For markup that holds nothing from a user.
    pub fn markup(&mut self, markup: &'static str) {
        self.xml.push_str(markup);
    }

    fn tag(&mut self, opening: &str, name: &str) {
        self.xml.push_str(opening);
        self.xml.push_str(name);
        self.xml.push('>');
    }

    pub fn element(&mut self, name: &str, content: impl FnOnce(&mut Self)) {
        self.tag("<", name);
        content(self);
        self.tag("</", name);
    }

    /// Exact text. As at Amazon, a control character becomes a reference that strict parsers refuse.
    pub fn text(&mut self, name: &str, text: &str) {
        self.element(name, |this| this.escape(text));
    }

    /// Text for people, in which a character that XML cannot carry is replaced.
    pub fn prose(&mut self, name: &str, text: &str) {
        self.text(name, &text.replace(is_forbidden, "\u{fffd}"));
    }

    fn escape(&mut self, text: &str) {
        let needs_care = |byte: u8| byte < b' ' || matches!(byte, b'&' | b'<' | b'>' | 0xef);
        if !text.bytes().any(needs_care) {
            return self.xml.push_str(text);
        }
        for it in text.chars() {
            match it {
                '&' => self.xml.push_str("&amp;"),
                '<' => self.xml.push_str("&lt;"),
                '>' => self.xml.push_str("&gt;"),
                // A parser would turn a literal carriage return into a line feed.
                _ if it == '\r' || is_forbidden(it) => {
                    let _ = write!(self.xml, "&#x{:x};", u32::from(it));
                }
                _ => self.xml.push(it),
            }
        }
    }

    /// Text for `encoding-type=url`.
    pub fn url_encoded(&mut self, name: &str, text: &str) {
        self.element(name, |it| it.xml.extend(utf8_percent_encode(text, PATH)));
    }

    /// For a value that never needs escaping: a number, a boolean or a checksum.
    pub fn value(&mut self, name: &str, value: impl Display) {
        self.element(name, |this| {
            let _ = write!(this.xml, "{value}");
        });
    }

    /// In whole seconds, so that it equals the `Last-Modified` header.
    pub fn time(&mut self, name: &str, time: SystemTime) {
        let time = UNIX_EPOCH + Duration::from_secs(unix_seconds(time).min(LAST_SECOND));
        self.value(name, humantime::format_rfc3339_millis(time));
    }

    /// A credential's id serves as both the canonical id and the display name.
    pub fn account(&mut self, name: &str, id: &str) {
        self.element(name, |this| {
            this.text("ID", id);
            this.text("DisplayName", id);
        });
    }

    pub fn finish(mut self) -> String {
        self.tag("</", self.root);
        self.xml
    }
}
