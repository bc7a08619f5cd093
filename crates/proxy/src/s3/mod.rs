//! The front end of the S3 listener.
//!
//! `thumbring_s3` parses each request and writes each document. `thumbring_objects` knows the
//! buckets, the rights and the nodes. This module joins the two. It verifies a request's signature,
//! applies the rate limit, finds the bucket, and makes a `Call`. The operation's handler then checks
//! the caller's rights, and only after that asks for the body. So a client that waits for
//! `100 Continue` sends nothing in vain.
//!
//! | Module | Job |
//! |---|---|
//! | `call` | one request, and which handler it goes to |
//! | `get`, `put`, `form`, `copy`, `delete` | reading, storing and deleting objects |
//! | `revise` | an object's ACL and tags |
//! | `multipart` | uploads in parts |
//! | `list` | listing objects |
//! | `buckets`, `settings` | buckets, and their ACL, policy, CORS rules and lifecycle |
//! | `body` | receiving a body, and verifying it before anything is stored |
//! | `reply`, `failure` | sending a document, and the error code for each cause |

mod body;
mod buckets;
mod call;
mod copy;
mod delete;
mod failure;
mod form;
mod get;
mod list;
mod multipart;
mod put;
mod reply;
mod revise;
mod settings;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{HeaderName, HeaderValue, StatusCode, header};
use thumbring_config::Size;
use thumbring_objects::{Caller, Credential, Objects};
use thumbring_s3::{Code, Operation, Request, Signature, SigningKeys, Verified};

use crate::access_log::{AccessLog, RequestInfo, S3Info};
use crate::config::{Limits, LiveConfig, LogTarget, Snapshot};
use crate::cut_short;
use crate::http::client;
use crate::http::exchange::{Exchange, Head};
use crate::http::handler::Handler;
use crate::http::rate::{Client, RateLimiter};
use crate::http::refusal::Refusal;
use crate::metrics::S3Metrics;
use call::{Call, Report};
use failure::{Failure, Result};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");
/// Room for a copy that has the longest keys and the most metadata, all percent-encoded.
const LEAST_HEADER_SIZE: Size = Size(32 << 10);

pub struct S3 {
    config: LiveConfig,
    objects: Arc<Objects>,
    log: Arc<AccessLog>,
    metrics: S3Metrics,
    signing_keys: SigningKeys,
    rate_limiter: RateLimiter,
    cut_short: cut_short::Reporter,
}

impl S3 {
    pub fn new(config: LiveConfig, objects: Arc<Objects>, log: Arc<AccessLog>) -> Self {
        Self {
            config,
            objects,
            log,
            metrics: S3Metrics::declare(),
            signing_keys: SigningKeys::default(),
            rate_limiter: RateLimiter::default(),
            cut_short: cut_short::Reporter::default(),
        }
    }

    /// Replies, with `refusal` if the listener has one, and then counts and logs the request.
    async fn answer(&self, exchange: &mut Exchange, refusal: Option<Refusal>) {
        let config = self.config.load_full();
        let id = client::request_id(exchange, &config.trusted_proxies);
        exchange.always(REQUEST_ID, id.clone());
        // The parsed request borrows a copy of the head, so that the exchange is free to be used.
        let (method, headers) = (
            exchange.method().clone(),
            exchange.request().headers.clone(),
        );
        let (path, query) = exchange.target();
        let (path, query) = (path.to_vec(), query.to_vec());
        let host = headers.get(header::HOST).and_then(|it| it.to_str().ok());
        let domain = config.s3.as_ref().and_then(|s3| s3.domain.as_deref());
        let request = Request::parse(&method, &path, &query, host, &headers, domain);

        let mut report = Report::default();
        let result = match (refusal, &request) {
            (Some(refusal), _) => Err(refusal.into()),
            (None, Err(error)) => Err(error.clone().into()),
            (None, Ok(request)) => self.serve(exchange, &config, request, &mut report).await,
        };
        let error = result.as_ref().err().map(Failure::code);
        if let Err(failure) = result {
            Box::pin(reply::refuse(exchange, &failure, &id)).await;
        }

        self.metrics.count(report.operation, exchange.status());
        self.metrics
            .time(report.operation, exchange.began().elapsed());
        self.metrics.sent_bytes.inc_by(exchange.bytes_sent());
        if let Some(code) = error {
            self.metrics.failed(code);
        }
        let info = || RequestInfo {
            client: client::address(exchange, &config.trusted_proxies),
            id: id.as_bytes(),
            cache: report.cache,
            s3: Some(S3Info {
                bucket: (request.as_ref().ok().map(Request::bucket)).filter(|it| !it.is_empty()),
                credential: report.credential.as_ref().map(|it| &*it.id),
                error: error.map(Code::as_str),
                operation: report.operation.map_or(S3Metrics::UNKNOWN, Operation::name),
            }),
        };
        if let Some(cause) = exchange.cut_short() {
            self.cut_short.report(exchange, &info(), cause);
        }
        if config.access_log.to != LogTarget::Off {
            self.log.record(&config.access_log, exchange, &info());
        }
    }

    async fn serve(
        &self,
        exchange: &mut Exchange,
        config: &Snapshot,
        request: &Request<'_>,
        report: &mut Report,
    ) -> Result<()> {
        let operation = Operation::of(request);
        report.operation = operation.as_ref().ok().copied();
        let signed = match operation {
            // A browser sends the URL of the request that is to follow, with that one's signature.
            Ok(Operation::Preflight) => Ok(None),
            _ => self.authenticate(config, request),
        };
        if let Ok(Some((credential, _))) = &signed {
            report.credential = Some(Arc::clone(credential));
        }
        let charged_to = || match &report.credential {
            Some(credential) => Client::Credential(credential.id.clone()),
            None => Client::Address(client::address(exchange, &config.trusted_proxies)),
        };
        self.rate_limiter
            .admit(&config.limits, exchange.began(), charged_to)?;

        let bucket = match operation {
            _ if request.bucket().is_empty() => None,
            Ok(Operation::CreateBucket) => None,
            _ => Some(self.objects.bucket(request.bucket()).await),
        };
        // First, because a browser hides a refusal from its script unless that has these too.
        if let Some(Ok(bucket)) = &bucket
            && report.operation != Some(Operation::Preflight)
            && let Some(cors) = settings::cors_of(bucket)
        {
            for (name, value) in cors.headers(request) {
                exchange.always(name, value);
            }
        }
        let (credential, verified) = signed?.unzip();
        let mut call = Call {
            exchange,
            objects: &self.objects,
            config,
            s3: config.s3.as_deref().ok_or(Code::InternalError)?,
            metrics: &self.metrics,
            request,
            operation: operation?,
            caller: credential.map_or(Caller::Anonymous, Caller::Credential),
            verified,
            report,
        };
        match bucket.transpose()? {
            Some(bucket) => call.on_bucket(&bucket).await,
            None => Box::pin(call.on_service()).await,
        }
    }

    /// `None` for a request that is not signed.
    fn authenticate(
        &self,
        config: &Snapshot,
        request: &Request<'_>,
    ) -> Result<Option<(Arc<Credential>, Verified)>> {
        let Some(signature) = Signature::of(request, now(&self.objects))? else {
            return Ok(None);
        };
        let credential = config.objects.access.credential(signature.access_key());
        let credential = credential.ok_or(Code::InvalidAccessKeyId)?;
        let verified = signature.verify(credential.secret.expose(), &self.signing_keys)?;
        Ok(Some((Arc::clone(credential), verified)))
    }
}

/// The cluster's time, so that a proxy with a wrong clock does not refuse every signature.
fn now(objects: &Objects) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(objects.clock().now_millis())
}

impl Handler for S3 {
    fn limits(&self) -> Limits {
        let mut limits = self.config.load().limits;
        limits.header_size = limits.header_size.max(LEAST_HEADER_SIZE);
        limits
    }

    fn describe_unparsed(&self, refusal: Refusal) -> (Head, String) {
        let (failure, id) = (Failure::from(refusal), client::new_request_id());
        self.metrics.failed(failure.code());
        let head = reply::refusal_head(&failure).with(REQUEST_ID, id.clone());
        (head, failure.to_xml(b"", &id))
    }

    fn refused_unparsed(
        &self,
        peer: IpAddr,
        status: StatusCode,
        _origin: Option<&[u8]>,
    ) -> Vec<(HeaderName, HeaderValue)> {
        self.metrics.count(None, status);
        let config = self.config.load();
        self.log.record_unparsed(&config.access_log, peer, status);
        Vec::new()
    }

    fn refuse(&self, exchange: &mut Exchange, refusal: Refusal) -> impl Future<Output = ()> + Send {
        self.answer(exchange, Some(refusal))
    }

    fn handle(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send {
        self.answer(exchange, None)
    }
}
