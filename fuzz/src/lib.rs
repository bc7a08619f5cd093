//! What the fuzz targets check, and the inputs that they begin with. `scripts/fuzz.sh` runs them.

#[path = "../../crates/store/tests/store/segments/bytes.rs"]
pub mod encoding;
pub mod frames;
#[path = "../../crates/store/tests/store/segments/image.rs"]
pub mod image;
#[path = "../../crates/s3/tests/s3/exercise.rs"]
pub mod s3;
pub mod stored;
