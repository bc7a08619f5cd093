//! What is asked for, what it is made from, and the names that the two give a variant.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};

use sha2::{Digest, Sha256};
use thumbring_render::{Asset, Card, REVISION, Recipe};
use thumbring_ring::{Key, Stamp};

use super::index::Name;
use crate::config::RenderConfig;
use thumbring_objects::{Generation, Metadata, Provenance};

/// One variant of one key, with the settings as they were when it was asked for.
pub struct Order<'a> {
    pub render: &'a RenderConfig,
    pub key: &'a Key,
    pub recipe: Recipe,
    pub card: Option<Box<CardOrder>>,
}

pub struct CardOrder {
    pub card: Card,
    pub template: (Key, Stamp),
}

/// Something for the requested file, and for each of [`Order::assets`].
pub struct Inputs<T> {
    pub original: T,
    pub assets: Vec<T>,
}

impl<T> Inputs<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        std::iter::once(&self.original).chain(&self.assets)
    }
}

impl Order<'_> {
    pub fn assets(&self) -> &[Asset] {
        self.card.as_ref().map_or(&[], |order| order.card.assets())
    }

    /// Its place in the memory cache.
    pub(super) fn slot(&self, editions: &Inputs<Generation>) -> u64 {
        let mut hasher = DefaultHasher::new();
        editions.iter().for_each(|it| it.id().hash(&mut hasher));
        self.recipe.hash(&mut hasher);
        if let Some(order) = &self.card {
            (&order.template, order.card.particulars()).hash(&mut hasher);
        }
        hasher.finish()
    }

    /// A file with no identity has only its mark, and so gives no name that lasts.
    pub(super) fn name(&self, editions: &Inputs<Generation>) -> Name {
        let source = |it: &Generation| format!("{:?}", it.metadata().identity().ok_or(it.id()));
        let (key, original) = (self.key, source(&editions.original));
        let mut text = format!("{REVISION} {key} {original} {:?}", self.recipe);
        if let Some(order) = &self.card {
            let assets: Vec<_> = editions.assets.iter().map(source).collect();
            let ((template, stamp), particulars) = (&order.template, order.card.particulars());
            text += &format!(" {template} {stamp} {assets:?} {particulars:?}");
        }
        // Keys are chosen by uploaders, who must not be able to name another key's variant.
        let digest = Sha256::digest(text);
        Name {
            position: self.key.position(),
            variant: digest[..16]
                .iter()
                .fold(0, |all, &byte| all << 8 | u128::from(byte)),
        }
    }

    /// What a variant takes from its files: its time, its expiry and an origin's terms.
    pub(super) fn inherit<'a, T>(
        &self,
        inputs: &'a Inputs<T>,
        details: impl Fn(&'a T) -> &'a Metadata,
    ) -> Cow<'a, Metadata> {
        let original = details(&inputs.original);
        let Some(order) = &self.card else {
            return Cow::Borrowed(original);
        };
        let expires = inputs.iter().filter_map(|it| details(it).expires()).min();
        let unkept = inputs.iter().map(&details).find(|it| !it.is_storable());
        let provenance = match (unkept, expires) {
            (None, Some(_)) => Provenance::Cluster {
                stamp: order.template.1,
                expires,
            },
            _ => unkept.unwrap_or(original).provenance.clone(),
        };
        let mut inherited = original.clone();
        // Uploaders set times, so not even the latest of them rises with every change.
        (inherited.modified, inherited.provenance) = (None, provenance);
        Cow::Owned(inherited)
    }
}
