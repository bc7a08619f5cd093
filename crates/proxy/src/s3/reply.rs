//! Sending a document, a refusal, or the result of work that takes long.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};
use thumbring_s3::reply::{CONTENT_TYPE, DECLARATION};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::call::Call;
use super::failure::{Failure, Result};
use crate::http::exchange::{Exchange, Head};

pub const CHECKSUM_TYPE: HeaderName = HeaderName::from_static("x-amz-checksum-type");
/// Well under the shortest time-out among common clients, which is Mastodon's five seconds.
const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(1);

pub fn xml_head(status: StatusCode) -> Head {
    Head::new(status)
        .with_static(header::CONTENT_TYPE, CONTENT_TYPE)
        .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub fn refusal_head(failure: &Failure) -> Head {
    let status = failure.0.status();
    let retry_after = (status == StatusCode::SERVICE_UNAVAILABLE).then_some("1");
    xml_head(status)
        .with_static(header::CACHE_CONTROL, "no-store")
        .maybe(header::RETRY_AFTER, retry_after)
}

/// If a status of 200 has left already, the error is that reply's body.
pub async fn refuse(exchange: &mut Exchange, failure: &Failure, request_id: &HeaderValue) {
    let document = failure.to_xml(exchange.target().0, request_id);
    match exchange.has_started() {
        true => finish_document(exchange, document).await,
        false => exchange.reply(refusal_head(failure), document.into()).await,
    }
}

/// Sends the rest of a document whose declaration has been sent.
async fn finish_document(exchange: &mut Exchange, document: String) {
    let start = document
        .strip_prefix(DECLARATION)
        .map_or(0, |_| DECLARATION.len());
    exchange.send(Bytes::from(document).slice(start..)).await;
}

impl Call<'_> {
    pub async fn send_xml(&mut self, document: String) -> Result<()> {
        self.send(xml_head(StatusCode::OK), document).await
    }

    pub async fn send_status(&mut self, status: StatusCode) -> Result<()> {
        self.send(Head::new(status), String::new()).await
    }

    pub async fn send(&mut self, head: Head, body: String) -> Result<()> {
        self.exchange.reply(head, body.into()).await;
        Ok(())
    }

    /// Sends the document that `work` gives. If that takes over a second, it does as Amazon does: it
    /// sends a status of 200, then a space now and then, and then the document or the error.
    ///
    /// The work runs to its end even if the client leaves.
    pub async fn send_when_done(
        &mut self,
        work: impl Future<Output = Result<String>>,
    ) -> Result<()> {
        let (done, mut is_done) = oneshot::channel::<()>();
        let work = async {
            let _until_the_end = done;
            work.await
        };
        let exchange = &mut *self.exchange;
        let keep_alive = async {
            while timeout(KEEP_ALIVE_EVERY, &mut is_done).await.is_err() {
                let filler = if exchange.has_started() {
                    " "
                } else {
                    exchange.start(xml_head(StatusCode::OK), None).await;
                    DECLARATION
                };
                exchange.send(filler.into()).await;
            }
        };
        let (document, ()) = tokio::join!(work, keep_alive);
        if !self.exchange.has_started() {
            return self.send_xml(document?).await;
        }
        finish_document(self.exchange, document?).await;
        Ok(())
    }
}
