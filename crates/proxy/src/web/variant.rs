//! Which variant a request asks for, and whether it may have it.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use percent_encoding::percent_decode;
use thumbring_render::{Format, Recipe};
use thumbring_ring::Key;

use super::Request;
use crate::config::{Parameters, RenderConfig};
use crate::http::refusal::Refusal;

/// Longer values are all wrong, and are not worth repeating in a refusal.
const LONGEST_VALUE: usize = 128;

struct Asked {
    parameters: Parameters,
    is_preset: bool,
    template: Option<String>,
}

impl Request<'_> {
    /// `None` if the original is wanted. For a card, it also gives the name of the template.
    pub(super) fn recipe(
        &mut self,
        render: &RenderConfig,
        key: &Key,
    ) -> Result<Option<(Recipe, Option<String>)>, Refusal> {
        let asked = read(self.exchange.target().1, render).map_err(Refusal::bad_request)?;
        let Some(Asked {
            parameters,
            is_preset,
            template,
        }) = asked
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

/// Parameters beside a preset take the place of its own, wherever they stand.
fn read(query: &[u8], render: &RenderConfig) -> Result<Option<Asked>, String> {
    let (mut preset, mut template, mut others) = (None, None, [None; Parameters::NAMES.len()]);
    for pair in query.split(|&byte| byte == b'&') {
        let mut halves = pair.splitn(2, |&byte| byte == b'=');
        let name = str::from_utf8(halves.next().unwrap_or_default()).unwrap_or_default();
        let place = match Parameters::NAMES.iter().position(|&known| known == name) {
            Some(index) => &mut others[index],
            None if name == "preset" => &mut preset,
            None if name == "template" => &mut template,
            None => continue,
        };
        let value = halves.next().unwrap_or_default();
        if value.len() > LONGEST_VALUE {
            return Err(format!("{name}: the value is too long"));
        }
        if place.replace(value).is_some() {
            return Err(format!("{name}: it is given twice"));
        }
    }
    let is_preset = template.is_none() && others.iter().all(Option::is_none);
    let decoded = |value| percent_decode(value).decode_utf8_lossy();
    let mut parameters = match preset.map(decoded) {
        Some(name) => match render.presets.get(&*name) {
            Some(preset) => *preset,
            None => return Err(format!("preset: there is none called {name:?}")),
        },
        None if is_preset => return Ok(None),
        None => Parameters::default(),
    };
    for (name, value) in Parameters::NAMES.into_iter().zip(others) {
        if let Some(value) = value {
            let set = parameters.set(name, &decoded(value));
            set.map_err(|cause| format!("{name}: {cause}"))?;
        }
    }
    Ok(Some(Asked {
        parameters,
        is_preset,
        template: template.map(|name| decoded(name).into_owned()),
    }))
}

/// Only by name: clients that send `image/*` cannot all read the newer formats.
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
