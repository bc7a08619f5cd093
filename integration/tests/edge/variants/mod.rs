//! Resized pictures and cards. What becomes of their pixels is tested in the `render` crate.

mod buckets;
mod cards;
mod folder;
mod freshness;
mod requests;
mod templates;
mod tenants;

use std::io::Cursor;

use http::Method;
use thumbring_integration::{Builder, Client, Cluster, Reply, Request};

const RED: [u8; 3] = [200, 0, 0];
const BLUE: [u8; 3] = [0, 0, 200];
const THUMB: &str = "presets: { thumb: { w: 30, h: 30, fit: cover } }";

/// Two nodes, and a proxy with these further settings under `render`.
fn rendering(settings: &str) -> Builder {
    Cluster::of(2).proxy_yaml(&format!("render: {{ {settings} }}"))
}

pub fn png(width: u32, height: u32, pixels: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    encoder.set_color(png::ColorType::Rgb);
    encoder
        .write_header()
        .unwrap()
        .write_image_data(pixels)
        .unwrap();
    bytes
}

/// 120 x 80, in one colour.
fn picture(colour: [u8; 3]) -> Vec<u8> {
    png(120, 80, &colour.repeat(120 * 80))
}

/// The width, height and first pixel of a PNG.
fn seen(reply: &Reply) -> (u32, u32, [u8; 3]) {
    let (width, height, pixels) = decoded(reply);
    (width, height, [pixels[0], pixels[1], pixels[2]])
}

fn decoded(reply: &Reply) -> (u32, u32, Vec<u8>) {
    assert_eq!(reply.header("content-type"), Some("image/png"), "{reply:?}");
    let mut reader = png::Decoder::new(Cursor::new(&reply.body))
        .read_info()
        .unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let frame = reader.next_frame(&mut pixels).unwrap();
    (frame.width, frame.height, pixels)
}

/// With no token.
fn ask(proxy: &Client, target: &str) -> Request {
    Client::new(proxy.address()).request(Method::GET, target)
}

/// `HIT` or `MISS`.
async fn cache_result(proxy: &Client, target: &str) -> String {
    let reply = ask(proxy, target).expect(200).await;
    reply.header("x-cache").unwrap().to_owned()
}

async fn renders(cluster: &Cluster, proxy: &str) -> u64 {
    let metrics = cluster.metrics(proxy).await;
    metrics.labelled("thumbring_proxy_renders_total", r#"result="done""#)
}

/// The files in a proxy's folder of variants.
fn stored(cluster: &Cluster, proxy: &str) -> Vec<std::path::PathBuf> {
    let list = |path| {
        std::fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.path())
    };
    list(cluster.folder_of(proxy).join("data/variants"))
        .flat_map(list)
        .collect()
}
