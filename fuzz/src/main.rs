//! One libFuzzer program for all the targets. `FUZZ_TARGET` names one, and its seeds are written into the
//! folder that `FUZZ_CORPUS` names.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use thumbring_fuzz::{frames, s3, stored};

type Target = (fn(&[u8]), fn() -> Vec<Vec<u8>>);

static TARGET: LazyLock<Target> = LazyLock::new(|| -> Target {
    match env::var("FUZZ_TARGET").as_deref() {
        Ok("segment") => (|it| stored::replay(it, false), stored::segment_seeds),
        Ok("resealed-segment") => (|it| stored::replay(it, true), stored::segment_seeds),
        Ok("stored-file") => (stored::inspect, stored::file_seeds),
        Ok("frames") => (frames::parse, frames::seeds),
        Ok("s3-request") => (s3::request, s3::request_seeds),
        Ok("s3-document") => (s3::document, s3::document_seeds),
        Ok("s3-form") => (s3::form, s3::form_seeds),
        _ => panic!("set FUZZ_TARGET to one of the targets that scripts/fuzz.sh names"),
    }
});

fn write_seeds() {
    if let Some(folder) = env::var_os("FUZZ_CORPUS") {
        for (n, seed) in TARGET.1().iter().enumerate() {
            fs::write(Path::new(&folder).join(format!("seed-{n}")), seed).expect("write a seed");
        }
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| TARGET.0(input));
