//! Filling a template from a query, and whether the request may see the pictures in it.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use thumbring_render::Asset;
use thumbring_ring::Key;

use super::{Request, Web};
use crate::config::Rule;
use crate::http::refusal::Refusal;
use crate::variants::CardOrder;

impl Web {
    /// `rule` is the requested key's. If only a layer's picture is private, the reply takes that
    /// one's headers, since a public rule may tell a CDN in many ways to keep it.
    pub(super) async fn card(
        &self,
        request: &mut Request<'_>,
        key: &Key,
        name: &str,
        rule: &mut Cow<'_, Rule>,
    ) -> Result<Box<CardOrder>, Refusal> {
        let (template, version) = self.templates.find(&self.shared.objects, name).await?;
        let query = request.exchange.target().1;
        let card = template.fill(|name| variable(query, name));
        let card = card.map_err(Refusal::bad_request)?;
        for asset in card.assets() {
            // A font is not shown, and may be private so that nobody downloads it.
            let own = request.access().paths.rule(asset.key());
            if own.private && matches!(asset, Asset::Picture(_)) {
                request.may_see(key, asset)?;
                if !rule.private {
                    let placeholder = rule.placeholder.clone();
                    *rule = Cow::Owned(Rule {
                        placeholder,
                        ..own.clone()
                    });
                }
            }
        }
        Ok(Box::new(CardOrder {
            card,
            template: version,
        }))
    }
}

impl Request<'_> {
    /// A signature speaks for the paths that it covers. The signer may not know what a template
    /// holds, or will hold, so it must name each private picture in `reveal`.
    fn may_see(&self, key: &Key, asset: &Asset) -> Result<(), Refusal> {
        let Err(error) = self.access().check_read_token(self.credentials()) else {
            return Ok(());
        };
        let mut revealed = values(self.exchange.target().1, "reveal");
        let is_named = |path: &[u8]| {
            let path = percent_decode(path).collect::<Vec<_>>();
            path.strip_prefix(b"/") == Some(asset.key().name())
        };
        if (asset.key() == key || revealed.any(is_named))
            && let Some(verdict) = self.check_signature(key)
        {
            return verdict;
        }
        let cause = "a picture in the template is private; send the read token, or sign the URL \
                     with reveal=<its path>";
        Err(Refusal::new(Refusal::from(error).status, cause))
    }
}

fn values<'a>(query: &'a [u8], name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let pairs = query.split(|&byte| byte == b'&');
    pairs.filter_map(|pair| match pair.strip_prefix(name.as_bytes())? {
        [] => Some(&[][..]),
        [b'=', value @ ..] => Some(value),
        _ => None,
    })
}

/// Read as a form's field is, since that is how libraries write a query: `+` is a space.
fn variable(query: &[u8], name: &str) -> Result<Option<String>, String> {
    let mut values = values(query, name);
    let Some(value) = values.next() else {
        return Ok(None);
    };
    if values.next().is_some() {
        return Err("it is given twice".into());
    }
    let spaced = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    let value: Vec<_> = value.iter().map(spaced).collect();
    let text = percent_decode(&value).decode_utf8();
    Ok(Some(text.map_err(|_| "the value is not UTF-8")?.into()))
}
