//! `thumbring template`.

mod preview;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use http::Method;
use thumbring_transfer::client::KeyListing;
use thumbring_transfer::printable::{printable, printable_bytes, printable_path};
use thumbring_variants::templates::{self, Template};

use crate::args::{Target, TemplateCommand};
use crate::failure::Failure;
use crate::output::say;

pub async fn run(command: TemplateCommand) -> Result<(), Failure> {
    match command {
        TemplateCommand::Put { name, file, target } => {
            call(target, Method::PUT, &name, read(&file)?.1).await?;
            say(format_args!(
                "Stored {name}. Ask for it with ?template={name}"
            ));
        }
        TemplateCommand::Get { name, target } => {
            let text = call(target, Method::GET, &name, Vec::new()).await?;
            match io::stdout()
                .write_all(&text)
                .and_then(|()| io::stdout().flush())
            {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
                written => written?,
            }
        }
        TemplateCommand::Delete { name, target } => {
            call(target, Method::DELETE, &name, Vec::new()).await?;
            say(format_args!("Deleted {name}."));
        }
        TemplateCommand::List { target } => {
            let (admin, mut names) = (target.admin()?, Vec::new());
            let mut listing = KeyListing::templates(&admin).await?;
            while let Some(files) = listing.next_batch().await? {
                names.extend(files.iter().map(|it| printable_bytes(it.file.key.name())));
            }
            names.sort();
            names.into_iter().for_each(say);
            listing.expect_complete()?;
        }
        TemplateCommand::Preview(args) => preview::run(&args)?,
    }
    Ok(())
}

/// A template that is valid, and its bytes.
pub fn read(path: &Path) -> Result<(Template, Vec<u8>), Failure> {
    let (name, mut bytes) = (printable_path(path), Vec::new());
    let file = File::open(path).map(|file| file.take(templates::MAX_SIZE.0 + 1));
    let read = file.and_then(|mut file| file.read_to_end(&mut bytes));
    read.map_err(|error| Failure::Usage(format!("{name}: cannot be read: {error}")))?;
    let template = templates::parse(&name, &bytes);
    let template = template.map_err(|error| Failure::Usage(printable(&error.to_string())))?;
    Ok((template, bytes))
}

async fn call(
    target: Target,
    method: Method,
    name: &str,
    body: Vec<u8>,
) -> Result<bytes::Bytes, Failure> {
    templates::key(name).map_err(Failure::Usage)?;
    let (admin, path) = (target.admin()?, format!("/templates/{name}"));
    Ok(admin.call_raw(method, &path, body).await?)
}
