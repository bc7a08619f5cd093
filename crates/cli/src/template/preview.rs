//! `thumbring template preview`: the card that a proxy would draw, from local files.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use thumbring_render::{Asset, CardJob, Error, Limits, Template};
use thumbring_transfer::printable::{printable, printable_path};
use thumbring_variants::Parameters;

use crate::args::PreviewArgs;
use crate::failure::Failure;

pub fn run(args: &PreviewArgs) -> Result<(), Failure> {
    let usage = |cause: String| Failure::Usage(printable(&cause));
    let template = Arc::new(super::read(&args.file)?.0);
    let (parameters, variables) = parse_values(args, &template).map_err(usage)?;
    let recipe = parameters.recipe(None).map_err(usage)?;
    let card = template.fill(|name| Ok(variables.get(name).map(ToString::to_string)));
    let card = card.map_err(usage)?;

    let read = |path: &Path, what: &dyn std::fmt::Display| {
        let fault = |error| format!("{what}: cannot read {}: {error}", printable_path(path));
        (fs::read(path).map(Bytes::from)).map_err(|error| Failure::Failed(fault(error)))
    };
    let root = args.root.as_deref().or(args.file.parent());
    let root = root.unwrap_or(Path::new(""));
    let file = |asset: &Asset| read(&root.join(OsStr::from_bytes(asset.key().name())), asset);
    let files = card.assets().iter().map(file);
    let files = files.collect::<Result<Vec<_>, _>>()?;
    let picture = read(&args.picture, &"the picture")?;

    let job = CardJob::plan(card, picture, &files, recipe, &Limits::default());
    let failed = |error: Error| Failure::Failed(error.to_string());
    let drawn = job.and_then(CardJob::run).map_err(failed)?;
    let output = printable_path(&args.output);
    let unwritten = |error| Failure::Failed(format!("cannot write {output}: {error}"));
    fs::write(&args.output, drawn).map_err(unwritten)
}

/// A proxy ignores a name that it does not know. Here it is more likely a mistake, so it fails.
fn parse_values<'a>(
    args: &'a PreviewArgs,
    template: &Template,
) -> Result<(Parameters, BTreeMap<&'a str, &'a str>), String> {
    let (mut parameters, mut values) = (Parameters::default(), BTreeMap::new());
    for pair in &args.values {
        let unpaired = || format!("{pair}: write it as NAME=VALUE");
        let (name, value) = pair.split_once('=').ok_or_else(unpaired)?;
        if values.insert(name, value).is_some() {
            return Err(format!("{name}: it is given twice"));
        }
        if Parameters::NAMES.contains(&name) {
            let set = parameters.set(name, value);
            set.map_err(|cause| format!("{name}: {cause}"))?;
        } else if template.variables().all(|known| known != name) {
            return Err(format!("{name}: the template has no such variable"));
        }
    }
    // There is no `Accept` header for `auto` to go by.
    if matches!(values.get("fm"), None | Some(&"auto")) {
        let extension = args.output.extension().unwrap_or_default();
        let set = parameters.set("fm", &extension.to_string_lossy().to_lowercase());
        set.map_err(|_| "--output: end its name in .jpg, .png, .webp or .avif, or give fm=")?;
    }
    Ok((parameters, values))
}
