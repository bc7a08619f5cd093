//! The names of a variant: its slot in the memory cache, and its file name on disk.
//!
//! Both cover the request and the version of every file in it, so no variant outlives a change to
//! one of its files.
//!
//! The name on disk is a stored format (`docs/formats.md`): the digest of a line of text. That text
//! looks like `Debug` output because the first release hashed `Debug` output. It is spelled out
//! here so that renaming a field or a type does not change it.

use std::fmt::{self, Display};
use std::hash::{DefaultHasher, Hash, Hasher};

use http::HeaderValue;
use sha2::{Digest, Sha256};
use thumbring_objects::{Generation, Metadata};
use thumbring_render::{Fit, Format, REVISION, Recipe};
use thumbring_ring::Key;

use crate::request::{CardRequest, Inputs, Request};

#[cfg(test)]
mod tests;

/// A variant's file name. Names sort by position first, so one key's variants are adjacent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name {
    /// The key's position on the ring.
    pub position: u64,
    pub digest: u128,
}

impl Name {
    pub fn of(request: &Request<'_>, generations: &Inputs<Generation>) -> Self {
        let source = |it: &Generation| source_text(it.metadata(), it.id());
        let sources = Inputs {
            original: source(&generations.original),
            assets: generations.assets.iter().map(source).collect(),
        };
        let (key, card) = (request.key, request.card.as_deref());
        Self::of_text(key, &variant_text(key, request.recipe, card, &sources))
    }

    fn of_text(key: &Key, text: &str) -> Self {
        // A cryptographic hash, since an uploader must not be able to name another key's variant.
        let hash = Sha256::digest(text);
        Self {
            position: key.position(),
            digest: (hash[..16].iter()).fold(0, |all, &byte| all << 8 | u128::from(byte)),
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (position, digest) = text.split_once('-')?;
        let name = Self {
            position: u64::from_str_radix(position, 16).ok()?,
            digest: u128::from_str_radix(digest, 16).ok()?,
        };
        (name.to_string() == text).then_some(name)
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:032x}", self.position, self.digest)
    }
}

/// The variant's slot in the memory cache. A purge gives a file a new generation id, and so gives
/// its variants new slots.
pub fn memory_slot(request: &Request<'_>, generations: &Inputs<Generation>) -> u64 {
    let mut hasher = DefaultHasher::new();
    generations.iter().for_each(|it| it.id().hash(&mut hasher));
    request.recipe.hash(&mut hasher);
    if let Some(CardRequest { card, template }) = request.card.as_deref() {
        (template, card.contents()).hash(&mut hasher);
    }
    hasher.finish()
}

/// The line that is hashed. `sources` has the [`source_text`] of each file.
fn variant_text(
    key: &Key,
    recipe: Recipe,
    card: Option<&CardRequest>,
    sources: &Inputs<String>,
) -> String {
    let (original, recipe) = (&sources.original, recipe_text(recipe));
    let text = format!("{REVISION} {key} {original} {recipe}");
    let Some(CardRequest { card, template }) = card else {
        return text;
    };
    let (template, stamp) = template;
    let assets = joined(sources.assets.iter().map(|source| quoted(source)));
    let layer = |(index, words): &(usize, String)| format!("({index}, {})", quoted(words));
    let layers = joined(card.contents().iter().map(layer));
    format!("{text} {template} {stamp} [{assets}] [{layers}]")
}

fn recipe_text(recipe: Recipe) -> String {
    // With no `..`, so that a new field is a compile error here.
    let Recipe {
        width,
        height,
        fit,
        quality,
        format,
    } = recipe;
    let fit = match fit {
        Fit::Contain => "Contain",
        Fit::Cover => "Cover",
        Fit::Stretch => "Stretch",
    };
    let format = format.map(|format| match format {
        Format::Jpeg => "Jpeg",
        Format::Png => "Png",
        Format::Webp => "Webp",
        Format::Avif => "Avif",
    });
    // A field with no value is left out. Put a new field last, and give it no value at its default,
    // as in `("blur", (blur != 0).then(|| blur.to_string()))`. Existing names then stay valid.
    let fields = [
        ("width", Some(optional(width))),
        ("height", Some(optional(height))),
        ("fit", Some(fit.to_owned())),
        ("quality", Some(optional(quality))),
        ("format", Some(optional(format))),
    ];
    let field = |(name, value): (&str, Option<String>)| Some(format!("{name}: {}", value?));
    let fields = joined(fields.into_iter().filter_map(field));
    format!("Recipe {{ {fields} }}")
}

/// Identifies one version of a file by its ETag and its time. For an S3 ETag, which says nothing of
/// the version, it adds the version's clock. A change of ACL or tags alters none of the three.
fn source_text(metadata: &Metadata, generation_id: &[u8]) -> String {
    if metadata.identity().is_none() {
        // Such a variant never goes to disk, so this text is no part of the format.
        return format!("Err({generation_id:?})");
    }
    let modified = metadata.modified.as_ref().map(|(_, header)| header);
    let [etag, modified] =
        [metadata.etag.as_ref(), modified].map(|header| optional(header.map(header_text)));
    let clock = metadata.upload_clock();
    let clock = clock.map_or(String::new(), |clock| format!(" {clock:x}"));
    format!("Ok({})", quoted(&format!("{etag} {modified}{clock}")))
}

fn header_text(value: &HeaderValue) -> String {
    let mut text = String::from('"');
    for &byte in value.as_bytes() {
        match byte {
            b'"' => text += "\\\"",
            b'\t' | b' '..=b'~' => text.push(byte.into()),
            _ => text += &format!("\\x{byte:x}"),
        }
    }
    text + "\""
}

/// The text as a Rust string literal. Which characters beyond ASCII are escaped depends on the
/// compiler's Unicode version. A card with a newly assigned character is then rendered once more.
fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '\'' => quoted.push(character),
            _ => quoted.extend(character.escape_debug()),
        }
    }
    quoted + "\""
}

fn optional(value: Option<impl Display>) -> String {
    value.map_or_else(|| "None".into(), |value| format!("Some({value})"))
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
