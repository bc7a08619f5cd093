use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;
use thumbring_config::{Setting, Size};
use thumbring_objects::origin::{Body, OriginUrl, Reply, Request, Transport};
use thumbring_objects::{CacheConfig, Error, Objects, OriginError, Settings};
use thumbring_ring::Key;

/// Gives its replies in order, each after a moment. With none left, it cannot be reached.
#[derive(Default)]
pub struct ScriptedOrigin {
    replies: Mutex<VecDeque<Reply>>,
    pub requests: Mutex<Vec<Request>>,
}

impl ScriptedOrigin {
    pub fn will_reply(&self, status: u16, lines: &[(&'static str, &str)], body: &'static str) {
        let mut headers = headers(lines);
        headers.insert(http::header::CONTENT_LENGTH, body.len().into());
        let status = StatusCode::from_u16(status).unwrap();
        let reply = Reply::new(status, headers, OneChunk(Some(body.into())));
        self.replies.lock().push_back(reply);
    }
}

#[async_trait]
impl Transport for ScriptedOrigin {
    async fn send(&self, _: &OriginUrl, request: Request) -> Result<Reply, OriginError> {
        self.requests.lock().push(request);
        tokio::time::sleep(Duration::from_millis(10)).await;
        let reply = self.replies.lock().pop_front();
        reply.ok_or(OriginError::Unreachable)
    }
}

struct OneChunk(Option<Bytes>);

#[async_trait]
impl Body for OneChunk {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        Ok(self.0.take())
    }
}

pub fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
    let parse = |&(name, value): &(_, &str)| {
        let value = HeaderValue::from_str(value).unwrap();
        (HeaderName::from_static(name), value)
    };
    lines.iter().map(parse).collect()
}

/// An upload may be 10 bytes, and all of them together 15.
pub fn settings() -> Settings {
    Settings::new(Size(10), Size(15), "unused".into())
}

pub fn objects(settings: Settings) -> (Arc<Objects>, Arc<ScriptedOrigin>) {
    let origin = Arc::new(ScriptedOrigin::default());
    let url = OriginUrl::parse("http://origin.test/base").unwrap();
    let builder = Objects::builder(Arc::new(settings)).cache(&CacheConfig::default());
    (builder.origin(url, origin.clone()).build(), origin)
}

pub fn key(name: &str) -> Key {
    Key::public(name.as_bytes())
}

/// The object's bytes, and whether the read was a hit.
pub async fn read(objects: &Objects, name: &str) -> Result<(Bytes, bool), Error> {
    let lookup = objects.get(&key(name), Some(0..u64::MAX)).await?;
    Ok((lookup.object.unwrap().read_whole().await?, lookup.hit))
}
