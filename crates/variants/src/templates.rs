//! Stored templates. Each is a file in the cluster's own namespace, which no public path can name.

use std::sync::Arc;

use quick_cache::sync::Cache;
use thumbring_config::{Error as ConfigError, Size, Source};
use thumbring_objects::Objects;
use thumbring_protocol::query;
use thumbring_render::Document;
pub use thumbring_render::Template;
use thumbring_ring::{Key, Namespace, Stamp};
use tokio::time::Instant;

use crate::error::Error;
use crate::parameters::Parameters;
use crate::request::CardRequest;

/// Of a template's document.
pub const MAX_SIZE: Size = Size(64 << 10);
/// Begins every template's key. No public key begins with a slash, so no public key has the same
/// position on the ring as a template.
pub const PREFIX: &str = "/templates/";
const MAX_NAME_BYTES: usize = 64;
const MAX_PARSED: usize = 1024;
/// A variable may not have these names, nor a picture parameter's, since they share a URL's query.
const RESERVED: [&str; 5] = ["template", "preset", "reveal", "expires", "signature"];

/// The key under which the template of this name is stored.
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

/// Parses and checks a template's document. `file` is the name that an error gives it.
pub fn parse(file: &str, bytes: &[u8]) -> Result<Template, ConfigError> {
    if bytes.len() as u64 > MAX_SIZE.0 {
        return Err(ConfigError {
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

/// A cache of parsed templates. [`Objects`] says which version is current, as it does for any file.
pub(crate) struct Templates {
    objects: Arc<Objects>,
    parsed: Cache<(Key, Stamp), Arc<Template>>,
}

impl Templates {
    pub fn new(objects: Arc<Objects>) -> Self {
        let parsed = Cache::new(MAX_PARSED);
        Self { objects, parsed }
    }

    pub async fn fill(&self, name: &str, query: &[u8]) -> Result<CardRequest, Error> {
        let (template, version) = self.find(name).await?;
        let card = template.fill(|name| variable(query, name));
        Ok(CardRequest {
            card: card.map_err(Error::BadCard)?,
            template: version,
        })
    }

    async fn find(&self, name: &str) -> Result<(Arc<Template>, (Key, Stamp)), Error> {
        let bad = |cause: &str| Error::BadCard(format!("template: {cause}"));
        let key = key(name).map_err(|cause| bad(&cause))?;
        if !self.objects.has_nodes() {
            return Err(bad("this proxy has no nodes, and so no templates"));
        }
        let object = match self.objects.cached(&key, Instant::now()) {
            Some(object) => Some(object),
            None => self.objects.get(&key, Some(0..u64::MAX)).await?.object,
        };
        let found = object.and_then(|object| Some((object.metadata().stamp()?, object)));
        let (stamp, mut object) =
            found.ok_or_else(|| bad(&format!("there is none called {name:?}")))?;
        let version = (key, stamp);
        if let Some(template) = self.parsed.get(&version) {
            return Ok((template, version));
        }
        let template = parse(name, &object.read_whole().await?);
        let template = template.map_err(|error| Error::UnreadableTemplate(error.to_string()))?;
        let template = Arc::new(template);
        self.parsed.insert(version.clone(), Arc::clone(&template));
        Ok((template, version))
    }
}

/// A variable is decoded as a form's field, with `+` for a space, since libraries write it so.
fn variable(query: &[u8], name: &str) -> Result<Option<String>, String> {
    let mut values = query::values(query, name);
    let Some(value) = values.next() else {
        return Ok(None);
    };
    if values.next().is_some() {
        return Err("it is given twice".into());
    }
    let text = query::decode_form(value).ok_or("the value is not UTF-8")?;
    Ok(Some(text))
}
