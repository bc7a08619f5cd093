//! `/templates/{name}`.

use bytes::Bytes;
use http::{Method, StatusCode, header};
use thumbring_objects::{Attributes, Conditions, Spooled};
use thumbring_variants::templates;

use super::Admin;
use crate::http::COPIES;
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;

const CONTENT_TYPE: &str = "application/yaml";

impl Admin {
    pub(super) async fn template(
        &self,
        exchange: &mut Exchange,
        name: &str,
    ) -> Result<(), Refusal> {
        let objects = &self.objects;
        self.cluster()?;
        let key = templates::key(name).map_err(Refusal::bad_request)?;
        let missing = || {
            let cause = format!("there is no template called {name:?}");
            Refusal::new(StatusCode::NOT_FOUND, cause)
        };
        match *exchange.method() {
            Method::GET | Method::HEAD => {
                let file = objects.get(&key, Some(0..u64::MAX)).await?.object;
                let mut file = file.ok_or_else(missing)?;
                let head = Head::new(StatusCode::OK)
                    .with_static(header::CONTENT_TYPE, CONTENT_TYPE)
                    .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
                    .maybe(header::ETAG, file.metadata().etag.clone());
                exchange.reply(head, file.read_whole().await?).await;
            }
            Method::PUT => {
                let bytes = exchange.receive_all(templates::MAX_SIZE).await?;
                templates::parse(name, &bytes).map_err(|error| match error.line {
                    Some(line) => Refusal::bad_request(format!("line {line}: {}", error.message)),
                    None => Refusal::bad_request(error),
                })?;
                let body = Spooled::from(Bytes::from(bytes));
                let attributes = Attributes::default().with_content_type(CONTENT_TYPE)?;
                let put = objects.put(&key, &body, attributes, Conditions::NONE);
                let stored = put.await?;
                let status = match stored.replaced {
                    true => StatusCode::NO_CONTENT,
                    false => StatusCode::CREATED,
                };
                let head = Head::new(status)
                    .with(COPIES, stored.copies)
                    .with(header::ETAG, stored.etag);
                exchange.reply(head, Bytes::new()).await;
            }
            Method::DELETE => {
                let deleted = objects.delete(&key, Conditions::NONE).await?;
                exchange.always(COPIES, deleted.copies.into());
                deleted.existed.then_some(()).ok_or_else(missing)?;
                let head = Head::new(StatusCode::NO_CONTENT);
                exchange.reply(head, Bytes::new()).await;
            }
            _ => return Err(Refusal::method("GET, HEAD, PUT, DELETE")),
        }
        Ok(())
    }
}
