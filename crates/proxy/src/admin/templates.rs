//! `/templates/{name}`.

use bytes::Bytes;
use http::{Method, StatusCode, header};
use thumbring_cluster::Write;
use thumbring_protocol::client::Payload;
use thumbring_ring::{Checksummer, Record, Stamp, Version};

use super::Admin;
use crate::files::etag;
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;
use crate::public::COPIES;
use crate::templates;

const CONTENT_TYPE: &str = "application/yaml";

impl Admin {
    pub(super) async fn template(
        &self,
        exchange: &mut Exchange,
        name: &str,
    ) -> Result<(), Refusal> {
        let (config, files) = (self.shared.config.load_full(), &self.shared.files);
        files.cluster()?;
        let key = templates::key(name).map_err(Refusal::bad_request)?;
        let missing = || {
            let cause = format!("there is no template called {name:?}");
            Refusal::new(StatusCode::NOT_FOUND, cause)
        };
        match *exchange.method() {
            Method::GET | Method::HEAD => {
                let file = files.find(&config, &key, Some(0..u64::MAX)).await?.file;
                let mut file = file.ok_or_else(missing)?;
                let head = Head::new(StatusCode::OK)
                    .with_static(header::CONTENT_TYPE, CONTENT_TYPE)
                    .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
                    .maybe(header::ETAG, file.details().etag.clone());
                exchange.reply(head, file.read_whole().await?).await;
            }
            Method::PUT => {
                let bytes = exchange.receive_all(templates::MAX_SIZE).await?;
                templates::parse(name, &bytes).map_err(|error| match error.line {
                    Some(line) => Refusal::bad_request(format!("line {line}: {}", error.message)),
                    None => Refusal::bad_request(error),
                })?;
                let (record, payload) = (
                    record_of(&bytes, files.clock.now_millis()),
                    Payload::Memory(bytes.into()),
                );
                let written = files
                    .write(&config, Write::new(&key, record, &payload))
                    .await?;
                let status = match written.replaced() {
                    true => StatusCode::NO_CONTENT,
                    false => StatusCode::CREATED,
                };
                let head = Head::new(status)
                    .with(COPIES, written.copies)
                    .with(header::ETAG, etag(&written.record));
                exchange.reply(head, Bytes::new()).await;
            }
            Method::DELETE => {
                let (written, existed) = files.delete(&config, &key, None).await?;
                exchange.always(COPIES, written.copies.into());
                existed.then_some(()).ok_or_else(missing)?;
                let head = Head::new(StatusCode::NO_CONTENT);
                exchange.reply(head, Bytes::new()).await;
            }
            _ => return Err(Refusal::method("GET, HEAD, PUT, DELETE")),
        }
        Ok(())
    }
}

fn record_of(bytes: &[u8], modified: u64) -> Record {
    let mut checksummer = Checksummer::default();
    checksummer.update(bytes);
    Record {
        stamp: Stamp {
            version: Version::default(),
            deleted: false,
        },
        length: bytes.len() as u64,
        checksum: Checksummer::combine(&checksummer.finish()),
        modified,
        expires: None,
        lasting: false,
        content_type: CONTENT_TYPE.into(),
    }
}
