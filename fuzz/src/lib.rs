//! What the fuzz targets check, and the inputs that they begin with. `scripts/fuzz.sh` runs them.

#[path = "../../crates/store/tests/store/segments/bytes.rs"]
pub mod encoding;
pub mod frames;
#[path = "../../crates/store/tests/store/segments/image.rs"]
pub mod image;
pub mod stored;
