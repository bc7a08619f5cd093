//! Resized pictures and cards: the render pool, each tenant's fair share of it, and the variant
//! cache.
//!
//! A front end reads a [`Query`], makes a [`Request`] of it, and asks [`Variants`] for the result.
//! This crate gets its files from `thumbring_objects` and has `thumbring_render` draw them. It
//! knows nothing of Pingora or HTTP statuses: each front end turns an [`Error`] into its own reply.
//!
//! A request passes through these modules in order:
//!
//! - `query` and `parameters`: reading `?w=300&fit=cover`, which gives a recipe
//! - [`templates`]: for a card, finding its stored template
//! - `service` and `request`: the entry point, and what it is asked for
//! - `cache`: memory first, then `disk`, then one render for all who wait. `name` names a variant.
//! - `renderer`: fetches the `sources`, and renders them on the `pool`
//! - `variant`: the result
//!
//! Beside them, `tenants` throttles a tenant whose renders are slow, `eager` renders presets after
//! an upload, `config` reads the `render` setting, and `metrics` counts.
//!
//! # Adding a picture parameter
//!
//! 1. Apply it in `thumbring-render`, as that crate's front page describes.
//! 2. In `parameters.rs`, add it to [`Parameters`], to `set` and to `recipe`. `NAMES` is released
//!    with its length, so have `query` read a new list that extends it.
//! 3. In `name/mod.rs`, add it to `recipe_text`, so that it is part of a variant's name.
//!
//! 4. Describe it in `docs/pictures.md`.
//!
//! A stored template may already have a variable of the new name. [`templates::parse`] must go on
//! accepting that template, so reserve the name only when a template is uploaded.

mod cache;
mod config;
mod disk;
mod eager;
mod error;
mod metrics;
mod name;
mod parameters;
mod pool;
mod query;
mod renderer;
mod request;
mod service;
mod sources;
pub mod templates;
mod tenants;
mod variant;

pub use config::{Capacity, RenderConfig, RenderSection, ThrottlePolicy};
pub use error::Error;
pub use metrics::declare_metrics;
pub use parameters::Parameters;
pub use query::Query;
pub use request::{CardRequest, Request};
pub use service::{Builder, Variants};
