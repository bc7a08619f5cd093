//! A reply's status and headers, and how HTTP/1 spells their names.

use http::header::{self, Entry};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use memchr::memchr;
use pingora_http::ResponseHeader;

/// Words of a name that have more than their first letter in capitals.
const SPELLINGS: [&[u8]; 6] = [b"ETag", b"WWW", b"CDN", b"MD5", b"XSS", b"DNS"];

/// Each header has one line, since caches and browsers disagree about which of two counts.
pub struct Head(Box<Response<()>>);

impl Head {
    pub fn new(status: StatusCode) -> Self {
        let mut head = Box::new(Response::new(()));
        *head.status_mut() = status;
        *head.headers_mut() = HeaderMap::with_capacity(14);
        Self(head)
    }

    /// Replaces an earlier value, but adds to a list of header names such as `Vary`. A value that is
    /// not allowed in a header is left out.
    pub fn with(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        let is_list = name == header::VARY || name == header::ACCESS_CONTROL_EXPOSE_HEADERS;
        match (self.0.headers_mut().try_entry(name), value.try_into()) {
            (Ok(Entry::Vacant(line)), Ok(value)) => drop(line.try_insert(value)),
            (Ok(Entry::Occupied(mut line)), Ok(value)) if is_list => {
                *line.get_mut() = union(line.get(), &value).unwrap_or(value);
            }
            (Ok(Entry::Occupied(mut line)), Ok(value)) => *line.get_mut() = value,
            _ => {}
        }
        self
    }

    pub fn maybe(self, name: HeaderName, value: Option<impl TryInto<HeaderValue>>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    pub fn with_all(self, headers: &[(HeaderName, HeaderValue)]) -> Self {
        headers.iter().fold(self, |head, (name, value)| {
            head.with(name.clone(), value.clone())
        })
    }

    pub fn with_static(self, name: HeaderName, value: &'static str) -> Self {
        self.with(name, HeaderValue::from_static(value))
    }

    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    pub(super) fn finish(self) -> Box<ResponseHeader> {
        Box::new(self.0.into_parts().0.into())
    }
}

fn union(first: &HeaderValue, second: &HeaderValue) -> Option<HeaderValue> {
    let given = [first, second].map(|list| list.as_bytes().split(|&byte| byte == b','));
    let mut names: Vec<&[u8]> = Vec::new();
    for name in given.into_iter().flatten().map(<[u8]>::trim_ascii) {
        if !name.is_empty() && !names.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            names.push(name);
        }
    }
    // NGINX's cache understands a star only when it stands alone.
    if names.contains(&&b"*"[..]) {
        return Some(HeaderValue::from_static("*"));
    }
    HeaderValue::from_bytes(&names.join(&b", "[..])).ok()
}

/// Gives the names in an HTTP/1 head their usual capitals, which old clients and scripts look for.
/// Pingora can keep a spelling, but only by building a second map of headers for every reply.
pub(super) fn capitalize(mut head: &mut [u8]) {
    loop {
        let line = memchr(b'\n', head).map_or(head.len(), |end| end + 1);
        head = &mut head[line..];
        if matches!(head, [] | [b'\r', ..]) {
            return;
        }
        // S3 clients take the spelling of these as the name of a user's metadata.
        if head.starts_with(b"x-amz-") {
            continue;
        }
        let colon = head.iter().position(|&byte| byte == b':').unwrap_or(0);
        for word in head[..colon].split_mut(|&byte| byte == b'-') {
            match SPELLINGS.iter().find(|it| it.eq_ignore_ascii_case(word)) {
                Some(spelling) => word.copy_from_slice(spelling),
                None if word.is_empty() => {}
                None => word[0].make_ascii_uppercase(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_get_capitals() {
        let mut reply =
            *b"HTTP/1.1 200 OK\r\netag: \"a-b\"\r\nx-amz-meta-a: b\r\nx--cdn-: etag: a\r\nAge: 1\r\n\r\netag: a\nb: c";
        capitalize(&mut reply);
        assert_eq!(
            str::from_utf8(&reply).unwrap(),
            "HTTP/1.1 200 OK\r\nETag: \"a-b\"\r\nx-amz-meta-a: b\r\nX--CDN-: etag: a\r\nAge: 1\r\n\r\netag: a\nb: c"
        );
    }

    #[test]
    fn vary_lists_each_name_once_and_other_headers_are_replaced() {
        let line = |name: HeaderName, values: &[&str]| {
            let add = |head: Head, value: &&str| head.with(name.clone(), *value);
            let head = values.iter().fold(Head::new(StatusCode::OK), add).finish();
            assert_eq!(head.headers.len(), 1);
            head.headers[&name].clone()
        };
        let lists = ["Cookie,origin, ", "Origin", "Accept"];
        assert_eq!(line(header::VARY, &lists), "Cookie, origin, Accept");
        assert_eq!(line(header::VARY, &["*", "Origin"]), "*");
        assert_eq!(line(header::AGE, &["1", "2"]), "2");
    }
}
