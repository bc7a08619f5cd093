//! Reading which variant a URL's query asks for.

use thumbring_protocol::query::{decode_lossy, pairs};

use crate::config::RenderConfig;
use crate::parameters::Parameters;

/// No longer value is valid, and an error should not repeat one.
const MAX_VALUE_BYTES: usize = 128;

/// The parts of a query that choose a variant.
#[derive(Debug)]
#[non_exhaustive]
pub struct Query {
    pub parameters: Parameters,
    /// Whether the query names a preset and nothing else.
    pub is_preset: bool,
    /// For a card, the name of its template.
    pub template: Option<String>,
}

impl Query {
    /// Returns `None` if the query asks for the original. A parameter beside a preset overrides the
    /// preset's value, wherever it stands. An error begins with the name of the parameter.
    pub fn parse(query: &[u8], config: &RenderConfig) -> Result<Option<Self>, String> {
        let (mut preset, mut template, mut others) = (None, None, [None; Parameters::NAMES.len()]);
        for pair in pairs(query) {
            let name = str::from_utf8(pair.name).unwrap_or_default();
            let slot = match Parameters::NAMES.iter().position(|&known| known == name) {
                Some(index) => &mut others[index],
                None if name == "preset" => &mut preset,
                None if name == "template" => &mut template,
                None => continue,
            };
            let value = pair.value.unwrap_or_default();
            if value.len() > MAX_VALUE_BYTES {
                return Err(format!("{name}: the value is too long"));
            }
            if slot.replace(value).is_some() {
                return Err(format!("{name}: it is given twice"));
            }
        }
        let is_preset = template.is_none() && others.iter().all(Option::is_none);
        let mut parameters = match preset.map(decode_lossy) {
            Some(name) => match config.presets.get(&*name) {
                Some(preset) => *preset,
                None => return Err(format!("preset: there is none called {name:?}")),
            },
            None if is_preset => return Ok(None),
            None => Parameters::default(),
        };
        for (name, value) in Parameters::NAMES.into_iter().zip(others) {
            if let Some(value) = value {
                let set = parameters.set(name, &decode_lossy(value));
                set.map_err(|cause| format!("{name}: {cause}"))?;
            }
        }
        Ok(Some(Self {
            parameters,
            is_preset,
            template: template.map(|name| decode_lossy(name).into_owned()),
        }))
    }
}
