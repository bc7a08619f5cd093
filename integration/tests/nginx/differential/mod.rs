//! The same requests go to NGINX and to Thumbring, whose replies must agree.
//!
//! `cases` lists the requests, `differences` the few that are meant to disagree, and `server`
//! sends one and reduces its reply to what is compared.

mod cases;
mod differences;
mod server;

use http::Method;
use thumbring_integration::{Cluster, eventually, path_of};

use self::cases::{FILES, MAX_CACHED};
use self::server::{Case, Outcome, Server};
use crate::support::{Nginx, small_cluster};

#[derive(Clone, Copy, PartialEq)]
enum Cache {
    Off,
    Cold,
    Warm,
}

struct Pair {
    cache: Cache,
    ours: Server,
    theirs: Server,
    cluster: Cluster,
    _nginx: Nginx,
}

impl Pair {
    async fn start(cache: Cache) -> Self {
        let yaml = match cache {
            Cache::Off => "cache: { memory: 0 }".to_owned(),
            _ => format!("cache: {{ memory: 64MiB, max_file: {MAX_CACHED} }}"),
        };
        let (cluster, nginx) = (
            small_cluster(&yaml).start().await,
            Nginx::with_files().await,
        );
        Self {
            cache,
            ours: Server::filled(cluster.address("proxy0")).await,
            theirs: Server::filled(nginx.address()).await,
            cluster,
            _nginx: nginx,
        }
    }

    /// Thumbring's reply, with the cache in the state under test.
    async fn ask_ours(&self, case: &Case) -> Outcome {
        let Some(&(key, length)) = FILES.iter().find(|file| Some(file.0) == case.file) else {
            return self.ours.ask(case).await.0;
        };
        if self.cache == Cache::Cold {
            let purge = format!("/purge{}", path_of(key));
            let admin = self.cluster.admin(0).client();
            admin.request(Method::POST, &purge).expect(204).await;
        }
        if self.cache != Cache::Warm || length > MAX_CACHED {
            let (outcome, hit) = self.ours.ask(case).await;
            assert!(!hit, "{case} was a hit");
            return outcome;
        }
        // A proxy that is starved of time stops trusting its cache for a moment.
        eventually(&format!("{case} is a hit"), async || {
            self.cluster.get(key).await;
            match self.ours.ask(case).await {
                (outcome, true) => Ok(outcome),
                (outcome, false) => Err(outcome),
            }
        })
        .await
    }

    async fn assert_agreement(&self, cases: &[Case]) {
        let mut disagreements = Vec::new();
        for case in cases {
            let (theirs, ours) = (self.theirs.ask(case).await.0, self.ask_ours(case).await);
            if theirs != ours {
                disagreements.push(format!(
                    "{case}\n  NGINX     {theirs:?}\n  Thumbring {ours:?}"
                ));
            }
        }
        let (count, all) = (disagreements.len(), cases.len());
        assert!(
            count == 0,
            "{count} of {all} differ:\n{}",
            disagreements.join("\n")
        );
    }
}

async fn compare(cache: Cache) {
    let cases = [cases::reads(), cases::writes()].concat();
    assert!(cases.len() >= 100);
    Pair::start(cache).await.assert_agreement(&cases).await;
}

#[tokio::test]
async fn replies_agree_with_the_cache_off() {
    compare(Cache::Off).await;
}

#[tokio::test]
async fn replies_agree_with_the_cache_cold() {
    compare(Cache::Cold).await;
}

#[tokio::test]
async fn replies_agree_with_the_cache_warm() {
    compare(Cache::Warm).await;
}

#[tokio::test]
async fn odd_requests_get_the_same_replies() {
    let pair = Pair::start(Cache::Cold).await;
    pair.assert_agreement(&cases::oddities()).await;
}

#[tokio::test]
async fn media_types_agree() {
    let pair = Pair::start(Cache::Cold).await;
    pair.assert_agreement(&cases::media_types()).await;
}
