//! Warnings about a `proxy.yaml` that loads, but probably does not do what its author meant.

use std::time::Duration;

use thumbring_config::{Secret, Size, Source};

use super::{Config, LogTarget};
use crate::writable;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const FOUR_WEEKS: Duration = Duration::from_secs(28 * 86_400);

pub(super) fn review(source: &Source, config: &Config) {
    secrets(source, config);
    access(source, config);
    buckets(source, config);
    units(source, config);
    for (key, example) in [
        ("render", "{ presets: { thumb: { w: 150 } } }"),
        ("cors", "{ origins: [\"https://example.com\"] }"),
        ("tls", "{ listen: …, certificate: …, key: … }"),
        ("s3", "{ listen: \"127.0.0.1:8333\" }"),
    ] {
        if source.text_at(&[key]).is_some_and(|text| text.is_empty()) {
            let message = format!(
                "with nothing under it, this stays off; write `{key}: {example}`, or \
                 `{key}: null` to confirm it"
            );
            source.warn_at(&[key], message);
        }
    }
    if let LogTarget::File(path) = &config.access_log.to {
        super::log::review(source, path);
    }
    let capacity = config.render.as_ref().map(|render| &render.capacity);
    if let Some(capacity) = capacity.filter(|capacity| capacity.disk.0 > 0)
        && let Err(error) = writable::folder(&capacity.folder)
    {
        let message = format!("no variant will be kept on disk: {error}");
        source.warn_at(&["render", "folder"], message);
    }
}

fn secrets(source: &Source, config: &Config) {
    let indexes: Vec<_> = (0..config.signing_keys.len().max(config.credentials.len()))
        .map(|index| index.to_string())
        .collect();
    let named = [
        (vec!["admin", "token"], Some(&config.admin.token)),
        (vec!["uploads", "token"], config.uploads.token.as_ref()),
        (vec!["read_token"], config.read_token.as_ref()),
    ];
    let named = named.into_iter().filter_map(|(at, it)| Some((at, it?)));
    let credentials = indexes.iter().zip(&config.credentials);
    let named =
        named.chain(credentials.map(|(at, it)| (vec!["credentials", at, "secret"], &it.secret)));
    let keys = indexes.iter().map(|index| vec!["signing_keys", index]);
    let cluster = config.nodes.iter().map(|(_, nodes)| &nodes.secret);
    let mut earlier: Vec<(String, &Secret)> = cluster
        .map(|secret| ("the cluster's secret".into(), secret))
        .collect();
    for (at, secret) in named.chain(keys.zip(&config.signing_keys)) {
        source.review_secret(&at, secret.expose());
        if let Some((other, _)) = earlier.iter().find(|it| it.1.expose() == secret.expose()) {
            let message = format!(
                "it is the same as {other}, so whoever has one has both; give each its own"
            );
            source.warn_at(&at, message);
        }
        if at[0] != "signing_keys" {
            earlier.push((at.join("."), secret));
        }
    }
}

fn access(source: &Source, config: &Config) {
    if config.uploads.anonymous && config.nodes.is_some() {
        let private = match config.paths.has_private() {
            true => ", under the private prefixes too",
            false => "",
        };
        let message = format!(
            "uploads are anonymous: anyone who can read can also write and delete{private}"
        );
        source.warn_at(&["uploads", "anonymous"], message);
        let mut origins = config.cors.iter().flat_map(|cors| &cors.origins);
        if origins.any(|origin| origin.0.0 == "*") {
            let message = "with anonymous uploads, \"*\" lets every web page write and delete \
                           through its visitors' browsers; list your own origins";
            source.warn_at(&["cors", "origins"], message);
        }
    }
    // The token also takes a client out of its address's rate limit.
    if config.read_token.is_some()
        && !config.paths.has_private()
        && config.s3.is_none()
        && config.limits.requests_per_second == 0
    {
        let message = "no prefix is private, so every file reads without it; add \
                       `paths: [{ prefix: /, private: true }]`";
        source.warn_at(&["read_token"], message);
    }
    if config.trusted_proxies.iter().any(|it| it.prefix_len() == 0) {
        let message = "this trusts everyone, so a client can choose the address by which it is \
                       logged and limited; list only your own proxies";
        source.warn_at(&["trusted_proxies"], message);
    }
}

fn buckets(source: &Source, config: &Config) {
    let obstacle = match (&config.s3, &config.origin) {
        (None, _) => Some("there is no `s3` section; add one"),
        (_, Some(_)) => {
            Some("the origin may have files under any prefix; bind each in `s3.buckets`")
        }
        _ => None,
    };
    for (index, credential) in config.credentials.iter().enumerate() {
        if let Some(obstacle) = obstacle.filter(|_| credential.create_buckets) {
            let at = ["credentials", &index.to_string(), "create_buckets"];
            source.warn_at(&at, format_args!("no bucket can be created, as {obstacle}"));
        }
    }
    let Some(s3) = config.s3.as_ref().map(|s3| &s3.options) else {
        return;
    };
    if config.credentials.is_empty() && !s3.bindings.iter().any(|bound| bound.is_public) {
        source.warn_at(&["s3"], "no client can sign a request; add `credentials`");
    }
    for bound in &s3.bindings {
        let at = ["s3", "buckets", &bound.name, "public"];
        if bound.is_public && config.paths.rule_for_name(&bound.prefix).private {
            let message = "a rule in `paths` covers this prefix, and its `private: true` wins; \
                           add a rule for the prefix with `private: false`";
            source.warn_at(&at, message);
        }
        if bound.prefix.is_empty() && config.uploads.anonymous {
            let message = "anonymous uploads reach no bucket, and this one has every key; bind \
                           it to a longer prefix";
            source.warn_at(&at[..3], message);
        }
    }
    source.review_size(&["s3", "max_size"], s3.max_size, Size(MIB));
    let at = ["s3", "abandon_uploads_after"];
    source.review_time(&at, s3.abandon_uploads_after, Duration::from_secs(780)..);
}

fn units(source: &Source, config: &Config) {
    let (cache, limits) = (&config.cache, &config.limits);
    let size = |at: [&str; 2], size, least| source.review_size(&at, size, Size(least));
    size(["cache", "memory"], cache.memory, MIB);
    size(["cache", "max_file"], cache.max_file, 4 * KIB);
    size(["uploads", "max_size"], config.uploads.max_size, 4 * KIB);
    let quarter = Size(cache.memory.0 / 4);
    if (1..cache.max_file.0).contains(&quarter.0)
        && source.text_at(&["cache", "max_file"]).is_some()
    {
        let message = format!(
            "no file over a quarter of cache.memory is cached, and that is {quarter}; raise \
             cache.memory"
        );
        source.warn_at(&["cache", "max_file"], message);
    }
    for (at, time) in [
        (["cache", "revalidate_after"], cache.revalidate_after),
        (["limits", "client_timeout"], limits.client_timeout),
        (["limits", "idle_timeout"], limits.idle_timeout),
        (["limits", "drain_timeout"], limits.drain_timeout),
    ] {
        source.review_time(&at, time, ..FOUR_WEEKS);
    }
    let Some(render) = &config.render else {
        return;
    };
    size(["render", "max_source"], render.max_source, 4 * KIB);
    size(["render", "disk"], render.capacity.disk, MIB);
    let max_age = render.capacity.max_age;
    source.review_time(&["render", "max_age"], max_age, Duration::from_secs(780)..);
    for (key, time) in [
        ("slow", render.patience.slow),
        ("window", render.patience.window),
    ] {
        source.review_time(&["render", "tenants", key], time, ..FOUR_WEEKS);
    }
    for (key, pixels) in [
        ("max_pixels", render.limits.source_pixels),
        ("max_output_pixels", render.limits.output_pixels),
    ] {
        if pixels <= 16_384 {
            let message = "this counts width times height, and not one side or megapixels; \
                           write 4000000 for 2000 × 2000";
            source.warn_at(&["render", key], message);
        }
    }
}
