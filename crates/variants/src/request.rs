//! What is asked for, and the files that it is made from.

use std::borrow::Cow;

use thumbring_objects::{Caller, Metadata, Provenance};
use thumbring_render::{Asset, Card, Recipe};
use thumbring_ring::{Key, Stamp};

use crate::config::RenderConfig;

/// One variant of one key, with the settings as they were when it was asked for.
pub struct Request<'a> {
    pub(crate) config: &'a RenderConfig,
    pub(crate) key: &'a Key,
    pub(crate) recipe: Recipe,
    pub(crate) card: Option<Box<CardRequest>>,
    pub(crate) caller: Caller,
}

/// A template with its variables filled in, from [`Variants::card`](crate::Variants::card).
pub struct CardRequest {
    pub(crate) card: Card,
    /// The key and version under which the template is stored.
    pub(crate) template: (Key, Stamp),
}

/// One `T` for the requested file, and one for each of [`Request::assets`].
pub(crate) struct Inputs<T> {
    pub original: T,
    pub assets: Vec<T>,
}

impl<T> Inputs<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        std::iter::once(&self.original).chain(&self.assets)
    }
}

impl CardRequest {
    /// The fonts and pictures that the card needs beside the requested picture. The front end must
    /// check that no private prefix hides those pictures from the client.
    pub fn assets(&self) -> &[Asset] {
        self.card.assets()
    }
}

impl<'a> Request<'a> {
    /// An anonymous request, which fails if one of its files is a private object in a bucket.
    pub fn new(
        config: &'a RenderConfig,
        key: &'a Key,
        recipe: Recipe,
        card: Option<Box<CardRequest>>,
    ) -> Self {
        Self {
            config,
            key,
            recipe,
            card,
            caller: Caller::Anonymous,
        }
    }

    /// The same request, from a caller who may have the right to private objects.
    #[must_use]
    pub fn by(self, caller: Caller) -> Self {
        Self { caller, ..self }
    }

    /// The key of each file, in the order of [`Inputs::iter`].
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(self.key).chain(self.assets().iter().map(Asset::key))
    }

    pub(crate) fn assets(&self) -> &[Asset] {
        self.card.as_ref().map_or(&[], |card| card.assets())
    }

    /// What the variant takes from its files: its time, its expiry and an origin's cache terms.
    pub(crate) fn inherited_metadata<'i, T>(
        &self,
        inputs: &'i Inputs<T>,
        metadata: impl Fn(&'i T) -> &'i Metadata,
    ) -> Cow<'i, Metadata> {
        let original = metadata(&inputs.original);
        let Some(card) = &self.card else {
            return Cow::Borrowed(original);
        };
        let expires = inputs.iter().filter_map(|it| metadata(it).expires()).min();
        let unstorable = inputs.iter().map(&metadata).find(|it| !it.is_storable());
        let mut inherited = original.clone();
        // Uploaders choose a file's time, so not even the latest time rises with every change.
        inherited.modified = None;
        // The card changes with its template and its other files, so the picture's own cache terms
        // do not hold for it.
        inherited.properties = None;
        if let Some(unstorable) = unstorable {
            inherited.provenance = unstorable.provenance.clone();
        } else if expires.is_some() {
            let stamp = card.template.1;
            inherited.provenance = Provenance::Cluster { stamp, expires };
        }
        Cow::Owned(inherited)
    }
}
