//! The status page. Its files are open to anyone, and the routes that feed it need the token.
//!
//! The routes under `/page/` serve the page in this binary alone, and may change with it.

mod drawing;

use bytes::Bytes;
use http::{StatusCode, header};
use serde::Serialize;
use thumbring_objects::{Attributes, Conditions};
use thumbring_protocol::report::StatusReport;
use thumbring_ring::Key;

use super::{Admin, allow};
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;
use drawing::Drawing;

/// Trusted Types make every way of turning a string into markup throw, so a key stays text.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self' blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

pub struct Asset {
    path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

macro_rules! asset {
    ($name:literal, $content_type:expr) => {
        asset!(concat!("/page/", $name), $name, $content_type)
    };
    ($path:expr, $name:literal, $content_type:expr) => {
        Asset {
            path: $path,
            content_type: $content_type,
            text: include_str!(concat!("assets/", $name)),
        }
    };
}

const SCRIPT: &str = "text/javascript; charset=utf-8";
static ASSETS: [Asset; 11] = [
    asset!("/", "index.html", "text/html; charset=utf-8"),
    asset!("style.css", "text/css; charset=utf-8"),
    asset!("icon.svg", "image/svg+xml"),
    asset!("main.js", SCRIPT),
    asset!("api.js", SCRIPT),
    asset!("show.js", SCRIPT),
    asset!("verdict.js", SCRIPT),
    asset!("ring.js", SCRIPT),
    asset!("nodes.js", SCRIPT),
    asset!("traffic.js", SCRIPT),
    asset!("locate.js", SCRIPT),
];

impl Asset {
    pub fn at(path: &[u8]) -> Option<&'static Self> {
        ASSETS.iter().find(|asset| asset.path.as_bytes() == path)
    }

    pub async fn serve(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        allow(exchange, "GET")?;
        let head = Head::new(StatusCode::OK)
            .with_static(header::CONTENT_TYPE, self.content_type)
            .with_static(header::CONTENT_SECURITY_POLICY, POLICY)
            .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
            .with_static(header::REFERRER_POLICY, "no-referrer")
            .with_static(header::CACHE_CONTROL, "no-cache");
        let body = Bytes::from_static(self.text.as_bytes());
        exchange.reply(head, body).await;
        Ok(())
    }
}

/// What the page asks for each second.
#[derive(Serialize)]
struct State {
    /// `None` for a proxy that only caches its origin.
    status: Option<StatusReport>,
    /// In `dev`, the public listener's address.
    dev: Option<String>,
}

impl Admin {
    /// `route` is what follows `/page`.
    pub(super) async fn feed_page(
        &self,
        exchange: &mut Exchange,
        route: &[u8],
    ) -> Result<(), Refusal> {
        match route {
            b"/state" => {
                allow(exchange, "GET")?;
                exchange.json(StatusCode::OK, &self.state().await?).await;
            }
            b"/ring" => {
                allow(exchange, "GET")?;
                let ring = self.cluster()?.ring()?;
                // The largest ring has a quarter of a million points to hash and sort.
                let drawing = tokio::task::spawn_blocking(move || Drawing::of(&ring));
                let drawing = drawing.await.map_err(Refusal::unavailable)?;
                exchange.json(StatusCode::OK, &drawing).await;
            }
            _ if route.starts_with(b"/pictures/") => {
                allow(exchange, "PUT")?;
                let key = Key::from_path(&route["/pictures".len()..])?;
                self.store_picture(exchange, &key).await?;
            }
            _ => return Err(super::no_such_route()),
        }
        Ok(())
    }

    async fn state(&self) -> Result<State, Refusal> {
        let config = self.config.load_full();
        let mut state = State {
            status: None,
            dev: config.dev.then(|| config.listen.to_string()),
        };
        if let Some(cluster) = &self.cluster {
            state.status = Some(cluster.status().await?);
        }
        Ok(state)
    }

    /// The page cannot use the public listener, which is another origin.
    async fn store_picture(&self, exchange: &mut Exchange, key: &Key) -> Result<(), Refusal> {
        let (config, objects) = (self.config.load_full(), &self.objects);
        if !config.dev {
            let cause = "the status page takes pictures only in `thumbring dev`";
            return Err(Refusal::new(StatusCode::FORBIDDEN, cause));
        }
        if key.is_folder() {
            return Err(Refusal::bad_request("the picture has no name"));
        }
        exchange.expect_at_most(config.uploads.max_size)?;
        let mut spool = objects.spool();
        while let Some(chunk) = exchange.receive().await? {
            spool.push(chunk).await?;
        }
        let spooled = spool.finish().await?;
        let put = objects.put(key, &spooled, Attributes::default(), Conditions::NONE);
        put.await?;
        let head = Head::new(StatusCode::NO_CONTENT);
        exchange.reply(head, Bytes::new()).await;
        Ok(())
    }
}
