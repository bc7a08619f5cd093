//! An S3 client that signs with version 4. It shares no code with the server, so that a mistake
//! there cannot cancel out.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use hmac::{Hmac, KeyInit, Mac};
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use sha2::{Digest, Sha256};

use crate::client::{Client, Reply, Request};
use crate::wait::PATIENCE;

/// The id and the secret of the credential that [`Cluster::s3`](crate::Cluster::s3) signs with.
pub const S3_MAIN: (&str, &str) = ("main", "main-secret-for-tests");
/// A second credential. Like the first, it may create buckets and has no other rights.
pub const S3_OTHER: (&str, &str) = ("other", "other-secret-for-tests");

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

/// A client of one S3 listener. A target is a path and a query, which are sent as they are.
#[derive(Debug, Clone)]
pub struct S3Client {
    http: Client,
    credential: Option<(String, String)>,
}

impl S3Client {
    /// A client that signs as [`S3_MAIN`].
    pub fn new(address: SocketAddr) -> Self {
        let (http, credential) = (Client::new(address), None);
        Self { http, credential }.signing_as(S3_MAIN)
    }

    /// The same connections, with another id and secret.
    #[must_use]
    pub fn signing_as(&self, (id, secret): (&str, &str)) -> Self {
        let (http, credential) = (self.http.clone(), Some((id.into(), secret.into())));
        Self { http, credential }
    }

    /// The same connections, with no signature.
    #[must_use]
    pub fn anonymous(&self) -> Self {
        let (http, credential) = (self.http.clone(), None);
        Self { http, credential }
    }

    /// Where requests go.
    pub fn address(&self) -> SocketAddr {
        self.http.address()
    }

    /// Begins a request.
    pub fn request(&self, method: Method, target: &str) -> S3Request {
        S3Request {
            client: self.clone(),
            method,
            target: target.to_owned(),
            headers: vec![("host".into(), self.address().to_string())],
            body: Vec::new(),
            chunk_bytes: None,
            time: SystemTime::now(),
            limit: PATIENCE,
        }
    }

    /// Begins a `GET`.
    pub fn get(&self, target: &str) -> S3Request {
        self.request(Method::GET, target)
    }

    /// Begins a `HEAD`.
    pub fn head(&self, target: &str) -> S3Request {
        self.request(Method::HEAD, target)
    }

    /// Begins a `PUT`.
    pub fn put(&self, target: &str, body: impl AsRef<[u8]>) -> S3Request {
        self.request(Method::PUT, target).body(body)
    }

    /// Begins a `POST`.
    pub fn post(&self, target: &str, body: impl AsRef<[u8]>) -> S3Request {
        self.request(Method::POST, target).body(body)
    }

    /// Begins a `DELETE`.
    pub fn delete(&self, target: &str) -> S3Request {
        self.request(Method::DELETE, target)
    }

    /// Creates a bucket, and asserts success.
    pub async fn create_bucket(&self, name: &str) {
        self.put(&format!("/{name}"), "").expect(200).await;
    }

    /// The fields that sign a browser form. `conditions` is the inside of the policy's JSON list.
    pub fn form_fields(&self, conditions: &str) -> Vec<(&'static str, String)> {
        use base64::Engine;
        let now = SystemTime::now();
        let signer = self.signer(now).expect("a credential");
        let mut fields = vec![
            ("x-amz-algorithm", "AWS4-HMAC-SHA256".to_owned()),
            ("x-amz-credential", signer.credential()),
            ("x-amz-date", signer.time.clone()),
        ];
        let own = fields
            .iter()
            .map(|(name, value)| format!(r#"{{"{name}":"{value}"}},"#));
        let policy = format!(
            r#"{{"expiration":"{}","conditions":[{}{conditions}]}}"#,
            humantime::format_rfc3339_seconds(now + Duration::from_secs(600)),
            own.collect::<String>(),
        );
        let policy = base64::engine::general_purpose::STANDARD.encode(policy);
        fields.push(("x-amz-signature", signer.sign(&policy)));
        fields.push(("policy", policy));
        fields
    }

    fn signer(&self, time: SystemTime) -> Option<Signer> {
        let (id, secret) = self.credential.as_ref()?;
        let time = humantime::format_rfc3339_seconds(time).to_string();
        let time = time.replace(['-', ':'], "");
        let scope = format!("{}/us-east-1/s3/aws4_request", &time[..8]);
        let first = format!("AWS4{secret}").into_bytes();
        let key = scope.split('/').fold(first, |key, part| hmac(&key, part));
        let id = id.clone();
        Some(Signer {
            id,
            time,
            scope,
            key,
        })
    }
}

/// A request being built. It is signed when it is sent.
#[derive(Debug, Clone)]
#[must_use = "a request does nothing until it is sent"]
pub struct S3Request {
    client: S3Client,
    method: Method,
    target: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    chunk_bytes: Option<usize>,
    time: SystemTime,
    limit: Duration,
}

impl S3Request {
    /// Sets a header, which is signed too. It may be `host` or `x-amz-content-sha256`.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name = name.to_ascii_lowercase();
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value.to_owned()));
        self.headers.sort();
        self
    }

    /// Sets the body.
    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self
    }

    /// Sends the body in signed chunks of this size, as minio-go does.
    pub fn in_signed_chunks(mut self, bytes: usize) -> Self {
        self.chunk_bytes = Some(bytes);
        let length = self.body.len().to_string();
        self.header("x-amz-decoded-content-length", &length)
            .header("x-amz-content-sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")
    }

    /// Signs as if the client's clock showed this time.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time, ..self }
    }

    /// Gives up after `limit`.
    pub fn timeout(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// The target of a presigned URL for this request. Whoever uses it must send the same headers.
    pub fn presigned(mut self, seconds: u64) -> String {
        let signer = self.client.signer(self.time).expect("a credential");
        let mark = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!(
            "{mark}X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={}&X-Amz-Date={}\
             &X-Amz-Expires={seconds}&X-Amz-SignedHeaders={}",
            canonical(&signer.credential()),
            signer.time,
            canonical(&self.header_names()),
        );
        let signature = self.signature(&signer, UNSIGNED);
        format!("{}&X-Amz-Signature={signature}", self.target)
    }

    /// The signed head and the body as they would be sent, for a [`RawConnection`](crate::RawConnection).
    pub fn to_wire(self) -> (String, Vec<u8>) {
        let signed = self.signed();
        let mut head = format!("{} {} HTTP/1.1\r\n", signed.method, signed.target);
        for (name, value) in &signed.headers {
            head += &format!("{name}: {value}\r\n");
        }
        if !head.contains("\ncontent-length:") {
            head += &format!("content-length: {}\r\n", signed.body.len());
        }
        (head + "\r\n", signed.body)
    }

    /// Signs the request. What is added to the result is not signed.
    pub fn sign(self) -> Request {
        let signed = self.signed();
        let request = signed.client.http.request(signed.method, &signed.target);
        let request = request.body(signed.body).timeout(signed.limit);
        let headers = signed.headers.iter();
        headers.fold(request, |request, (name, value)| {
            request.header(name, value)
        })
    }

    /// Sends the request, and panics unless a whole reply comes.
    pub async fn send(self) -> Reply {
        self.sign().send().await
    }

    /// Sends the request, and panics unless the reply has this status.
    pub async fn expect(self, status: u16) -> Reply {
        self.sign().expect(status).await
    }

    /// Sends the request, and panics unless the reply has this status and this error code.
    pub async fn refused(self, status: u16, code: &str) -> Reply {
        let asked = format!("{} {}", self.method, self.target);
        let reply = self.expect(status).await;
        assert_eq!(reply.xml("Code"), [code], "{asked} gave {reply:?}");
        reply
    }

    fn signed(mut self) -> Self {
        if self.body.is_empty() && self.chunk_bytes.is_none() && self.method == Method::PUT {
            let has_length = self.headers.iter().any(|it| it.0 == "content-length");
            if !has_length {
                self = self.header("content-length", "0");
            }
        }
        let Some(signer) = self.client.signer(self.time) else {
            return self;
        };
        let given = self
            .headers
            .iter()
            .find(|it| it.0 == "x-amz-content-sha256");
        let payload = given.map_or_else(|| sha256(&self.body), |it| it.1.clone());
        self = self
            .header("x-amz-content-sha256", &payload)
            .header("x-amz-date", &signer.time);
        let signature = self.signature(&signer, &payload);
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}, SignedHeaders={}, Signature={signature}",
            signer.credential(),
            self.header_names(),
        );
        if let Some(bytes) = self.chunk_bytes {
            self.body = signer.chunked(signature, &self.body, bytes);
        }
        self.header("authorization", &authorization)
    }

    fn header_names(&self) -> String {
        let names = self.headers.iter().map(|(name, _)| name.as_str());
        names.collect::<Vec<_>>().join(";")
    }

    fn signature(&self, signer: &Signer, payload: &str) -> String {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let path: Vec<_> = path.split('/').map(canonical).collect();
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let mut pairs: Vec<_> = pairs.map(|it| [it.0, it.1].map(canonical)).collect();
        pairs.sort();
        let pairs: Vec<_> = pairs.iter().map(|pair| pair.join("=")).collect();
        let mut request = format!("{}\n{}\n{}\n", self.method, path.join("/"), pairs.join("&"));
        for (name, value) in &self.headers {
            let words: Vec<_> = value.split_whitespace().collect();
            request += &format!("{name}:{}\n", words.join(" "));
        }
        request += &format!("\n{}\n{payload}", self.header_names());
        let (time, scope) = (&signer.time, &signer.scope);
        let digest = sha256(request.as_bytes());
        signer.sign(&format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{digest}"))
    }
}

struct Signer {
    id: String,
    time: String,
    scope: String,
    key: Vec<u8>,
}

impl Signer {
    fn credential(&self) -> String {
        format!("{}/{}", self.id, self.scope)
    }

    fn sign(&self, text: &str) -> String {
        hex(&hmac(&self.key, text))
    }

    /// Each chunk's signature covers the one before, starting with the request's.
    fn chunked(&self, mut signature: String, body: &[u8], chunk_bytes: usize) -> Vec<u8> {
        let (mut framed, empty) = (Vec::new(), sha256(b""));
        for chunk in body.chunks(chunk_bytes).chain([&b""[..]]) {
            let (time, scope, digest) = (&self.time, &self.scope, sha256(chunk));
            signature = self.sign(&format!(
                "AWS4-HMAC-SHA256-PAYLOAD\n{time}\n{scope}\n{signature}\n{empty}\n{digest}"
            ));
            let head = format!("{:x};chunk-signature={signature}\r\n", chunk.len());
            framed.extend([head.as_bytes(), chunk, b"\r\n"].concat());
        }
        framed
    }
}

impl Reply {
    /// What stands inside each XML element of this name, with the named entities undone.
    pub fn xml(&self, name: &str) -> Vec<String> {
        let (text, close) = (self.text(), format!("</{name}>"));
        let open = format!("<{name}>");
        let rests = text.split(&open).skip(1);
        let insides = rests.filter_map(|rest| Some(rest.split_once(&close)?.0));
        let entities = [
            ("&quot;", "\""),
            ("&apos;", "'"),
            ("&lt;", "<"),
            ("&gt;", ">"),
            ("&amp;", "&"),
        ];
        let unescape = |inside: &str| {
            let undo = |text: String, (from, to): &(&str, &str)| text.replace(from, to);
            entities.iter().fold(inside.to_owned(), undo)
        };
        insides.map(unescape).collect()
    }
}

fn canonical(part: &str) -> String {
    let decoded: Vec<u8> = percent_decode_str(part).collect();
    percent_encode(&decoded, RESERVED).to_string()
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("any length of key");
    mac.chain_update(text).finalize().into_bytes().to_vec()
}

fn sha256(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
