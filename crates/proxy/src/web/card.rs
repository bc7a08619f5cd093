//! Filling a template from a query, and whether the request may see the pictures in it.
//!
//! This checks the private prefixes. A picture or a font in a bucket is checked when it is read.

use std::borrow::Cow;

use thumbring_objects::Objects;
use thumbring_protocol::query;
use thumbring_render::Asset;
use thumbring_ring::Key;
use thumbring_variants::{CardRequest, Variants};

use super::Request;
use crate::config::Rule;
use crate::http::refusal::Refusal;

impl Request<'_> {
    /// `rule` is the requested key's. If only a layer's picture is private, the reply takes the
    /// headers of that picture's rule, since a public rule may tell a CDN in many ways to keep it.
    pub(super) async fn card(
        &mut self,
        objects: &Objects,
        variants: &Variants,
        key: &Key,
        name: &str,
        rule: &mut Cow<'_, Rule>,
    ) -> Result<Box<CardRequest>, Refusal> {
        let card = variants.card(name, self.exchange.target().1).await?;
        for asset in card.assets() {
            // A font is not shown, and may be private so that nobody downloads it.
            let own = self.access().paths.rule(asset.key());
            if own.private && matches!(asset, Asset::Picture(_)) {
                self.may_see(objects, key, asset)?;
                if !rule.private {
                    let placeholder = rule.placeholder.clone();
                    *rule = Cow::Owned(Rule {
                        placeholder,
                        ..own.clone()
                    });
                }
            }
        }
        Ok(Box::new(card))
    }

    /// A signature speaks for the paths that it covers. The signer may not know what a template
    /// holds, or will hold, so it must name each private picture in `reveal`.
    fn may_see(&self, objects: &Objects, key: &Key, asset: &Asset) -> Result<(), Refusal> {
        let Err(error) = self.access().check_read_token(self.credentials()) else {
            return Ok(());
        };
        if let Some(Ok(())) = self.check_credential(objects, asset.key()) {
            return Ok(());
        }
        let mut revealed = query::values(self.exchange.target().1, "reveal");
        let is_named = |path: &[u8]| {
            let path = query::decode(path);
            path.strip_prefix(b"/") == Some(asset.key().name())
        };
        if (asset.key() == key || revealed.any(is_named))
            && let Some(result) = self.check_signature(key)
        {
            return result;
        }
        let cause = "a picture in the template is private; send the read token, or sign the URL \
                     with reveal=<its path>";
        Err(Refusal::new(Refusal::from(error).status, cause))
    }
}
