//! A named secret from the config, and its rights by prefix.

use thumbring_config::{Secret, Setting};
use thumbring_ring::Key;

/// Something that a credential may do with the keys under a prefix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Right {
    /// Read an object, even a private one.
    Read,
    /// Store or replace an object.
    Write,
    /// Delete an object.
    Delete,
    /// List objects through S3.
    List,
}

impl Right {
    /// Every right.
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Delete, Self::List];
}

impl Setting for Right {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "read" => Ok(Self::Read),
            "write" => Ok(Self::Write),
            "delete" => Ok(Self::Delete),
            "list" => Ok(Self::List),
            _ => Err(format!(
                "{text:?} is not a right; write read, write, delete or list"
            )),
        }
    }
}

/// One entry of `credentials` in the config.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Credential {
    /// S3's access key id, and the user for Basic authentication.
    pub id: String,
    /// Owns the buckets that the credential creates. Credentials with one name share their buckets.
    pub name: String,
    /// Signs S3's requests. It is also the password for Basic authentication, and a bearer token.
    pub secret: Secret,
    /// Whether it may create buckets.
    pub create_buckets: bool,
    /// Sorted, so each prefix comes before those that extend it.
    allow: Vec<(Vec<u8>, Vec<Right>)>,
}

impl Credential {
    /// A credential with no rights, whose name is its id.
    pub fn new(id: String, secret: Secret) -> Self {
        Self {
            name: id.clone(),
            id,
            secret,
            create_buckets: false,
            allow: Vec::new(),
        }
    }

    /// Sets the rights under a prefix, which has no leading slash. They replace those that a shorter
    /// prefix gives.
    pub fn allow(&mut self, prefix: Vec<u8>, rights: Vec<Right>) {
        match self.allow.binary_search_by(|(other, _)| other.cmp(&prefix)) {
            Ok(at) => self.allow[at].1 = rights,
            Err(at) => self.allow.insert(at, (prefix, rights)),
        }
    }

    /// The prefixes that its rights name.
    pub fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.allow.iter().map(|(prefix, _)| &prefix[..])
    }

    /// Whether the config gives it this right to the key. It may have more as a bucket's owner.
    pub fn allows(&self, right: Right, key: &Key) -> bool {
        self.rights_at(key.name()).contains(&right)
    }

    /// Whether the config gives it this right to every key that begins with the prefix.
    pub(crate) fn allows_all_under(&self, right: Right, prefix: &[u8]) -> bool {
        self.rights_under(prefix).all(|it| it.contains(&right))
    }

    /// Whether the config gives it some right to some key that begins with the prefix.
    pub(crate) fn allows_any_under(&self, prefix: &[u8]) -> bool {
        self.rights_under(prefix).any(|rights| !rights.is_empty())
    }

    fn rights_at(&self, name: &[u8]) -> &[Right] {
        let mut entries = self.allow.iter();
        let longest = entries.rfind(|(prefix, _)| name.starts_with(prefix));
        longest.map_or(&[], |(_, rights)| rights)
    }

    fn rights_under(&self, prefix: &[u8]) -> impl Iterator<Item = &[Right]> {
        let longer = self.allow.iter().filter(move |it| it.0.starts_with(prefix));
        let longer = longer.map(|(_, rights)| &rights[..]);
        longer.chain([self.rights_at(prefix)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_alone_gives_a_key_its_rights() {
        let mut app = Credential::new("app".into(), Secret::parse("secret").unwrap());
        app.allow(b"media/keys/".into(), Vec::new());
        app.allow(b"media/".into(), vec![Right::Read, Right::List]);
        app.allow(b"media/new/".into(), vec![Right::Write, Right::List]);
        let allows = |right, name: &str| app.allows(right, &Key::public(name.as_bytes()));

        assert!(allows(Right::Read, "media/a") && !allows(Right::Write, "media/a"));
        assert!(allows(Right::Write, "media/new/a") && !allows(Right::Read, "media/new/a"));
        assert!(!allows(Right::Read, "media/keys/a") && !allows(Right::Read, "media"));
        assert!(app.allows_all_under(Right::List, b"media/n"));
        assert!(!app.allows_all_under(Right::List, b"media/"));
        assert!(app.allows_any_under(b"") && !app.allows_any_under(b"media/keys/"));
    }
}
