//! A request that a test can build and alter, and the requests that botocore made.

use std::fmt::Debug;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;
use thumbring_s3::{BodyReader, Code, Digests, Operation, Request, Result, Signature, SigningKeys};

pub const SECRET: &str = "made/up+secret";
pub const KEY: &str = "a//b/../ü +%&=?#~*'(.txt";

pub fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::with_cases(256)
    }
}

pub fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds)
}

#[track_caller]
pub fn code<T>(result: Result<T>) -> Code {
    result.err().expect("a refusal").code()
}

#[track_caller]
pub fn assert_holds(text: impl AsRef<str> + Debug, part: &str) {
    assert!(text.as_ref().contains(part), "{text:?} lacks {part:?}");
}

#[derive(Debug, Clone)]
pub struct Sent {
    pub method: Method,
    pub host: String,
    pub target: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// `line` is a method and a target.
pub fn sent(line: &str) -> Sent {
    let (method, target) = line.split_once(' ').unwrap();
    Sent {
        method: method.parse().unwrap(),
        host: "s3.localhost".into(),
        target: target.into(),
        headers: HeaderMap::new(),
        body: Vec::new(),
    }
}

impl Sent {
    pub fn with(mut self, name: &str, value: &str) -> Self {
        let value = HeaderValue::from_bytes(value.as_bytes()).unwrap();
        self.headers
            .insert(name.parse::<HeaderName>().unwrap(), value);
        self
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self
    }

    pub fn parse(&self) -> Result<Request<'_>> {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let (path, query, domain) = (path.as_bytes(), query.as_bytes(), Some("s3.localhost"));
        Request::parse(
            &self.method,
            path,
            query,
            Some(&self.host),
            &self.headers,
            domain,
        )
    }

    pub fn request(&self) -> Request<'_> {
        self.parse().unwrap()
    }

    pub fn operation(&self) -> Result<Operation> {
        Operation::of(&self.parse()?)
    }

    /// Does all that a server does before it stores a body, which arrives in pieces of this size.
    pub fn receive(&self, secret: &str, now: u64, piece: usize) -> Result<(Vec<u8>, Digests)> {
        let request = self.parse()?;
        let signature = Signature::of(&request, at(now))?;
        let verified = signature.map(|it| it.verify(secret, &SigningKeys::default()));
        let verified = verified.transpose()?;
        let mut reader = BodyReader::new(&request, Operation::of(&request)?, verified)?;
        let mut data = Vec::new();
        for mut piece in self.body.chunks(piece) {
            while let Some(run) = reader.read(&mut piece)? {
                data.extend_from_slice(run);
            }
        }
        Ok((data, reader.finish()?))
    }
}

/// What `scripts/s3_vectors.py` printed.
pub fn botocore() -> Value {
    serde_json::from_str(include_str!("botocore.json")).unwrap()
}

pub fn botocore_time() -> u64 {
    botocore()["time"].as_u64().unwrap()
}

/// Each with the name of its operation.
pub fn botocore_requests() -> Vec<(String, Sent)> {
    let parse = |it: &Value| {
        let text = |name: &str| it[name].as_str().unwrap();
        let url = text("url").split_once("://").unwrap().1;
        let (host, target) = url.split_at(url.find('/').unwrap());
        let mut request = sent(&format!("{} {target}", text("method"))).body(text("body"));
        request.host = host.into();
        for (name, value) in it["headers"].as_object().unwrap() {
            request = request.with(name, value.as_str().unwrap());
        }
        (text("operation").to_owned(), request)
    };
    botocore()["requests"]
        .as_array()
        .unwrap()
        .iter()
        .map(parse)
        .collect()
}
