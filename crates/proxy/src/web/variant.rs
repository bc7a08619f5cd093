//! Which variant a request asks for, and whether it may have it.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use thumbring_render::{Format, Recipe};
use thumbring_ring::Key;
use thumbring_variants::{Query, RenderConfig};

use super::Request;
use crate::http::refusal::Refusal;

impl Request<'_> {
    /// `None` if the original is wanted. For a card, it also gives the name of the template.
    pub(super) fn recipe(
        &mut self,
        render: &RenderConfig,
        key: &Key,
    ) -> Result<Option<(Recipe, Option<String>)>, Refusal> {
        let query = Query::parse(self.exchange.target().1, render);
        let Some(Query {
            parameters,
            is_preset,
            template,
            ..
        }) = query.map_err(Refusal::bad_request)?
        else {
            return Ok(None);
        };
        let mut auto = None;
        if parameters.is_auto() {
            self.exchange
                .always(header::VARY, HeaderValue::from_static("Accept"));
            let headers = &self.exchange.request().headers;
            auto = render.auto.iter().copied().find(|&it| accepts(headers, it));
        }
        let recipe = parameters.recipe(auto).map_err(Refusal::bad_request)?;
        if !is_preset && !render.any_size {
            let cause = match template {
                Some(_) => "a URL with a template must be signed",
                None => "this size is not allowed; use a preset alone, or a signed URL",
            };
            let unsigned = || Err(Refusal::new(StatusCode::FORBIDDEN, cause));
            self.check_signature(key).unwrap_or_else(unsigned)?;
        }
        Ok(Some((recipe, template)))
    }
}

/// A client must name the format, since not all that send `image/*` can read the newer formats.
fn accepts(headers: &HeaderMap, format: Format) -> bool {
    let lines = headers.get_all(header::ACCEPT).iter();
    let lines = lines.filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).any(|range| {
        let mut parts = range.split(';').map(str::trim);
        let is_named = |name: &str| name.eq_ignore_ascii_case(format.media_type());
        let refuses = |part: &str| {
            let weight = part
                .strip_prefix(['q', 'Q'])
                .and_then(|it| it.strip_prefix('='));
            weight.and_then(|weight| weight.parse().ok()) == Some(0.0_f32)
        };
        parts.next().is_some_and(is_named) && !parts.any(refuses)
    })
}
