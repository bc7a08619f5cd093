//! Reading a `multipart/form-data` body, a field at a time and in bounded memory.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::Poll;

use bytes::Bytes;
use futures_util::stream;
use http::header;
use multer::{Field, Multipart};
use thumbring_config::Size;

use super::exchange::{Exchange, check_length};
use super::refusal::Refusal;

/// The parser holds a part's headers, and any preamble, in memory until they end.
const MAX_UNPARSED_BYTES: usize = 512 * 1024;

/// A request's form. It reads no further than the caller asks.
pub struct Form<'a> {
    parser: Multipart<'a>,
    feed: Arc<Feed>,
}

impl<'a> Form<'a> {
    /// `limit` is for the whole body. `inspect` sees each piece of the body as it comes.
    pub fn new(
        exchange: &'a mut Exchange,
        limit: Size,
        inspect: impl FnMut(&[u8]) + Send + 'a,
    ) -> Result<Self, Refusal> {
        let content_type = exchange.header_text(header::CONTENT_TYPE);
        let boundary = multer::parse_boundary(content_type.unwrap_or_default());
        let boundary =
            boundary.map_err(|_| Refusal::bad_request("a POST takes multipart/form-data"))?;
        let feed = Arc::new(Feed::default());
        let state = (exchange, inspect, Arc::clone(&feed), 0);
        let body = stream::try_unfold(state, move |state| async move {
            let (exchange, mut inspect, feed, mut length) = state;
            feed.wait_until_wanted().await;
            let Some(chunk) = exchange.receive().await? else {
                return Ok(None);
            };
            length += chunk.len() as u64;
            check_length(length, limit)?;
            if feed.unparsed.fetch_add(chunk.len(), Ordering::Relaxed) > MAX_UNPARSED_BYTES {
                return Err(Refusal::bad_request("the form's part headers are too long"));
            }
            inspect(&chunk);
            feed.wanted.store(false, Ordering::Relaxed);
            Ok(Some((chunk, (exchange, inspect, feed, length))))
        });
        let parser = Multipart::new(body, boundary);
        Ok(Self { parser, feed })
    }

    /// The previous field must have been dropped.
    pub async fn next_field(&mut self) -> Result<Option<Field<'a>>, Refusal> {
        self.feed.parse(self.parser.next_field()).await
    }

    /// The next piece of a field's value.
    pub async fn chunk(&mut self, field: &mut Field<'a>) -> Result<Option<Bytes>, Refusal> {
        self.feed.parse(field.chunk()).await
    }
}

/// The parser takes all the input that is ready before it gives any back. So that it cannot buffer
/// a whole body, it is fed a chunk only when it has shown that it needs one.
#[derive(Default)]
struct Feed {
    wanted: AtomicBool,
    unparsed: AtomicUsize,
}

impl Feed {
    /// Needs no waker, since [`Feed::parse`] polls again as soon as it asks for more.
    async fn wait_until_wanted(&self) {
        poll_fn(|_| match self.wanted.load(Ordering::Relaxed) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    async fn parse<T>(&self, step: impl Future<Output = multer::Result<T>>) -> Result<T, Refusal> {
        let mut step = pin!(step);
        let parsed = poll_fn(|cx| {
            loop {
                match step.as_mut().poll(cx) {
                    Poll::Pending if !self.wanted.swap(true, Ordering::Relaxed) => {}
                    polled => return polled,
                }
            }
        });
        let parsed = parsed.await;
        self.unparsed.store(0, Ordering::Relaxed);
        parsed.map_err(refusal)
    }
}

fn refusal(error: multer::Error) -> Refusal {
    match error {
        multer::Error::StreamReadFailed(cause) => match cause.downcast::<Refusal>() {
            Ok(refusal) => *refusal,
            Err(cause) => match cause.downcast::<multer::Error>() {
                Ok(inner) => refusal(*inner),
                Err(cause) => Refusal::bad_request(cause),
            },
        },
        _ => Refusal::bad_request(format_args!("the form is malformed: {error}")),
    }
}
