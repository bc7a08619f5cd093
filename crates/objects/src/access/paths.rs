//! Rules by prefix. The longest prefix that a key begins with gives the key its rule.

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use thumbring_ring::Key;

/// How the keys under one prefix are served.
#[derive(Debug, Clone, Default)]
pub struct Rule {
    /// The replies' `Cache-Control`.
    pub cache_control: Option<HeaderValue>,
    /// The replies' other headers.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Whether a read needs a token or a signature.
    pub private: bool,
    /// The body and media type of the reply for a missing key.
    pub placeholder: Option<(Bytes, &'static str)>,
}

/// A rule for every key. The default makes every key public.
// Sorted, so the empty prefix comes first, and each prefix comes before those that extend it.
#[derive(Debug, Clone)]
pub struct Paths(Vec<(Vec<u8>, Rule)>);

impl Default for Paths {
    fn default() -> Self {
        Self(vec![(Vec::new(), Rule::default())])
    }
}

impl Paths {
    /// The rule that governs a key.
    pub fn rule(&self, key: &Key) -> &Rule {
        self.rule_for_name(key.name())
    }

    /// As [`Paths::rule`], for a key's name or a prefix of one.
    pub fn rule_for_name(&self, name: &[u8]) -> &Rule {
        let found = self.0.iter().rfind(|(prefix, _)| name.starts_with(prefix));
        &found.unwrap_or(&self.0[0]).1
    }

    /// Sets the rule for a prefix, which has no leading slash. The rule inherits nothing.
    pub fn insert(&mut self, prefix: Vec<u8>, rule: Rule) {
        match self.0.binary_search_by(|(other, _)| other.cmp(&prefix)) {
            Ok(at) => self.0[at].1 = rule,
            Err(at) => self.0.insert(at, (prefix, rule)),
        }
    }

    /// The prefixes that have rules of their own, and the empty one.
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(prefix, _)| &prefix[..])
    }

    /// Whether any key that begins with the prefix is private.
    pub(crate) fn has_private_under(&self, prefix: &[u8]) -> bool {
        let mut longer = self.0.iter().filter(|(other, _)| other.starts_with(prefix));
        self.rule_for_name(prefix).private || longer.any(|(_, rule)| rule.private)
    }

    /// Whether any prefix is private.
    pub fn has_private(&self) -> bool {
        self.0.iter().any(|(_, rule)| rule.private)
    }
}
