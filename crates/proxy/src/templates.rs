//! Templates as the cluster keeps them: files in its own namespace, which no public path can name.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use quick_cache::sync::Cache;
use thumbring_objects::Objects;
use thumbring_protocol::config::{Error, Size, Source};
use thumbring_render::Document;
pub use thumbring_render::Template;
use thumbring_ring::{Key, Namespace, Stamp};
use tokio::time::Instant;

use crate::config::Parameters;
use crate::http::refusal::Refusal;

pub const MAX_SIZE: Size = Size(64 << 10);
/// No public key begins with a slash, so none has the same position.
pub(crate) const PREFIX: &str = "/templates/";
const MAX_NAME_BYTES: usize = 64;
const KEPT_PARSED: usize = 1024;
/// What else a URL's query may hold.
const RESERVED: [&str; 5] = ["template", "preset", "reveal", "expires", "signature"];

pub fn key(name: &str) -> Result<Key, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    let is_valid = name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.len() <= MAX_NAME_BYTES
        && name.bytes().all(is_plain);
    let key = Key::new(Namespace::Cluster, format!("{PREFIX}{name}").as_bytes());
    key.ok().filter(|_| is_valid).ok_or_else(|| {
        format!(
            "a template's name is up to {MAX_NAME_BYTES} ASCII letters, digits, dots, dashes and \
             underscores, and begins with a letter or a digit"
        )
    })
}

/// `file` is what errors call it.
pub fn parse(file: &str, bytes: &[u8]) -> Result<Template, Error> {
    if bytes.len() as u64 > MAX_SIZE.0 {
        return Err(Error {
            file: file.into(),
            line: None,
            message: format!("a template may be {MAX_SIZE}"),
        });
    }
    let source = Source::received(file, bytes)?;
    let reserved = [&RESERVED[..], &Parameters::NAMES].concat();
    source
        .parse::<Document>()?
        .check(&reserved)
        .map_err(|flaw| {
            let path: Vec<_> = flaw.path.iter().map(String::as_str).collect();
            let place = match &path[..] {
                ["layers", index, rest @ ..] => {
                    [&[&*format!("layers[{index}]")], rest].concat().join(".")
                }
                path => path.join("."),
            };
            source.error_at(&path, format_args!("{place}: {}", flaw.cause))
        })
}

/// Parsed templates. The file cache says which version is current, as it does for any file.
pub(crate) struct Templates(Cache<(Key, Stamp), Arc<Template>>);

impl Default for Templates {
    fn default() -> Self {
        Self(Cache::new(KEPT_PARSED))
    }
}

impl Templates {
    pub async fn find(
        &self,
        objects: &Objects,
        name: &str,
    ) -> Result<(Arc<Template>, (Key, Stamp)), Refusal> {
        let bad = |cause: &str| Refusal::bad_request(format!("template: {cause}"));
        let key = key(name).map_err(|cause| bad(&cause))?;
        if !objects.has_nodes() {
            return Err(bad("this proxy has no nodes, and so no templates"));
        }
        let file = match objects.cached(&key, Instant::now()) {
            Some(object) => Some(object),
            None => objects.get(&key, Some(0..u64::MAX)).await?.object,
        };
        let found = file.and_then(|file| Some((file.metadata().stamp()?, file)));
        let (stamp, mut file) =
            found.ok_or_else(|| bad(&format!("there is none called {name:?}")))?;
        let version = (key, stamp);
        if let Some(template) = self.0.get(&version) {
            return Ok((template, version));
        }
        let bytes: Bytes = file.read_whole().await?;
        // It may have been stored through a proxy of a later release.
        let unreadable = |error| {
            let cause = format!("this release cannot read the template: {error}");
            Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
        };
        let template = Arc::new(parse(name, &bytes).map_err(unreadable)?);
        self.0.insert(version.clone(), Arc::clone(&template));
        Ok((template, version))
    }
}
