//! A request's preconditions, evaluated in the order of RFC 9110.
//!
//! `If-Modified-Since` must match exactly, as it must for NGINX by default. An upload may set an
//! earlier `Last-Modified` than the object that it replaces, and "not later" would then hide it.
//! [`Conditions::for_s3`] follows Amazon instead.

use std::time::SystemTime;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::error::Error;
use crate::metadata::Metadata;

/// What a request's `If-*` headers require of an object.
#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    headers: Option<&'a HeaderMap>,
    /// Whether the origin's copy counts as the object, for a key that the nodes never had.
    pub(crate) includes_origin: bool,
    is_for_s3: bool,
}

impl<'a> Conditions<'a> {
    /// For an unconditional request.
    pub const NONE: Self = Self {
        headers: None,
        includes_origin: true,
        is_for_s3: false,
    };

    /// Takes all of a request's headers. None is looked at until it is needed.
    pub fn of(headers: &'a HeaderMap) -> Self {
        Self {
            headers: Some(headers),
            ..Self::NONE
        }
    }

    /// Has a write checked against the nodes' objects alone, as an import from the origin must be.
    pub fn ignoring_origin(self) -> Self {
        Self {
            includes_origin: false,
            ..self
        }
    }

    /// Evaluates them as Amazon S3 does:
    ///
    /// - An ETag may come without its quotes.
    /// - `If-Modified-Since` holds if the object is later than that.
    /// - `If-Match` on a key with no object is [`Error::NoSuchObject`]. A delete then succeeds.
    pub fn for_s3(self) -> Self {
        Self {
            is_for_s3: true,
            ..self
        }
    }

    /// Whether any of the conditions applies to a write.
    pub fn restrict_writes(&self) -> bool {
        let names = [
            header::IF_MATCH,
            header::IF_NONE_MATCH,
            header::IF_UNMODIFIED_SINCE,
        ];
        names.into_iter().any(|name| self.header(name).is_some())
    }

    /// For a read. True if the client's copy is current, so that it needs no body.
    ///
    /// # Errors
    /// If `If-Match` or `If-Unmodified-Since` does not hold.
    pub fn is_not_modified(&self, object: &Metadata) -> Result<bool, Error> {
        self.check_unchanged(Some(object))?;
        let by_etag = self.lists(header::IF_NONE_MATCH, Some(object), true);
        Ok(by_etag.unwrap_or_else(|| {
            let since = self.header(header::IF_MODIFIED_SINCE).and_then(date);
            let both = since.zip(modified(object));
            both.is_some_and(|(since, modified)| match self.is_for_s3 {
                true => modified <= since,
                false => modified == since,
            })
        }))
    }

    /// Whether `If-Range`, if the request has one, lets `Range` apply.
    pub fn allow_range(&self, object: &Metadata) -> bool {
        self.header(header::IF_RANGE)
            .is_none_or(|given| match given.as_bytes() {
                [b'"', ..] => object.etag.as_ref() == Some(given),
                _ => modified(object).is_some_and(|time| date(given) == Some(time)),
            })
    }

    /// `object` is `None` if the key has none.
    pub(crate) fn check_write(&self, object: Option<&Metadata>) -> Result<(), Error> {
        self.check_unchanged(object)?;
        match self.lists(header::IF_NONE_MATCH, object, true) {
            Some(true) => Err(failed("the file exists, and If-None-Match matches it")),
            _ => Ok(()),
        }
    }

    /// Checks `If-Match` or, if there is none, `If-Unmodified-Since`.
    fn check_unchanged(&self, object: Option<&Metadata>) -> Result<(), Error> {
        let by_etag = self.lists(header::IF_MATCH, object, false);
        match (by_etag, self.header(header::IF_UNMODIFIED_SINCE)) {
            (Some(false), _) if self.is_for_s3 && object.is_none() => Err(Error::NoSuchObject),
            (Some(false), _) => Err(failed("If-Match does not match")),
            (None, Some(since)) if object.and_then(modified) > date(since) => {
                Err(failed("the file has changed since If-Unmodified-Since"))
            }
            _ => Ok(()),
        }
    }

    /// Whether a header's list of ETags matches the object. `None` if there is no such header.
    fn lists(&self, name: HeaderName, object: Option<&Metadata>, weak: bool) -> Option<bool> {
        let mut lines = self.headers?.get_all(name).iter().peekable();
        lines.peek()?;
        let Some(object) = object else {
            return Some(false);
        };
        let etag = object.etag.as_ref();
        let ours = etag.and_then(|etag| comparable(etag.as_bytes(), weak));
        let unquoted = ours.filter(|_| self.is_for_s3);
        let unquoted = unquoted.and_then(|it| it.strip_prefix(b"\"")?.strip_suffix(b"\""));
        let mut tags = lines
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii);
        let is_ours = |tag: &[u8]| ours.is_some() && comparable(tag, weak) == ours;
        Some(tags.any(|tag| tag == b"*" || is_ours(tag) || Some(tag) == unquoted))
    }

    fn header(&self, name: HeaderName) -> Option<&'a HeaderValue> {
        self.headers?.get(name)
    }
}

fn failed(cause: &str) -> Error {
    Error::PreconditionFailed(cause.into())
}

fn modified(object: &Metadata) -> Option<SystemTime> {
    object.modified.as_ref().map(|modified| modified.0)
}

/// A weak ETag takes part only in a weak comparison.
fn comparable(tag: &[u8], weak: bool) -> Option<&[u8]> {
    match tag.strip_prefix(b"W/") {
        Some(opaque) => weak.then_some(opaque),
        None => Some(tag),
    }
}

/// Old browsers add `; length=…` to the date.
fn date(value: &HeaderValue) -> Option<SystemTime> {
    httpdate::parse_http_date(value.to_str().ok()?.split(';').next()?).ok()
}

#[cfg(test)]
mod tests {
    use thumbring_ring::{Key, Record, Version};

    use super::*;

    #[test]
    fn s3_takes_a_bare_etag_and_a_later_date_and_tells_a_missing_object_apart() {
        let mut object = Metadata::of(
            &Key::public(b"a"),
            &Record::tombstone(Version::default(), 0),
        );
        object.etag = Some(HeaderValue::from_static("\"abc\""));
        let one = |name, value| HeaderMap::from_iter([(name, HeaderValue::from_static(value))]);
        for headers in [
            one(header::IF_NONE_MATCH, "abc"),
            one(header::IF_MODIFIED_SINCE, "Fri, 02 Jan 1970 00:00:00 GMT"),
        ] {
            let plain = Conditions::of(&headers);
            assert!(!plain.is_not_modified(&object).unwrap());
            assert!(plain.for_s3().is_not_modified(&object).unwrap());
        }

        let headers = one(header::IF_MATCH, "abc");
        let (plain, s3) = (Conditions::of(&headers), Conditions::of(&headers).for_s3());
        assert!(s3.check_write(Some(&object)).is_ok());
        assert!(matches!(s3.check_write(None), Err(Error::NoSuchObject)));
        for found in [Some(&object), None] {
            let refused = plain.check_write(found);
            assert!(matches!(refused, Err(Error::PreconditionFailed(_))));
        }
    }
}
