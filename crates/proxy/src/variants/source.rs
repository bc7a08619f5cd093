//! Getting an original into memory, within its limit.

use bytes::Bytes;
use http::StatusCode;
use thumbring_render::Kind;

use super::pool::{Pool, Room};
use crate::config::RenderConfig;
use crate::files::File;
use crate::http::refusal::Refusal;

pub async fn read(
    pool: &Pool,
    file: &mut File,
    render: &RenderConfig,
) -> Result<(Bytes, Room), Refusal> {
    let (length, most) = (file.details().length, render.max_source);
    let too_large = || {
        let cause = format!("the picture is too large: an original may be {most}");
        Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    };
    let (mut bytes, end) = (Vec::new(), length.unwrap_or(u64::MAX));
    // A large file that is no picture is told so, and is not read to its end.
    read_until(file, &mut bytes, Kind::SIGNATURE_BYTES as u64, end).await?;
    Kind::of(&bytes).ok_or(thumbring_render::Error::Unsupported)?;
    if length.is_some_and(|length| length > most.0) {
        return Err(too_large());
    }
    let room = pool.room_for_source(length.unwrap_or(most.0)).await?;
    if let File::Cached(entry) = file {
        return Ok((entry.body.clone(), room));
    }
    bytes.reserve_exact((length.unwrap_or(0) as usize).saturating_sub(bytes.len()));
    read_until(file, &mut bytes, most.0 + 1, end).await?;
    match bytes.len() as u64 > most.0 {
        true => Err(too_large()),
        false => Ok((bytes.into(), room)),
    }
}

/// Reads on until there are `enough` bytes, or the file's `end`.
async fn read_until(
    file: &mut File,
    bytes: &mut Vec<u8>,
    enough: u64,
    end: u64,
) -> Result<(), Refusal> {
    if let File::Cached(entry) = file {
        bytes.extend(entry.body.iter().take(enough as usize));
        return Ok(());
    }
    while (bytes.len() as u64) < enough.min(end) {
        match file.read(bytes.len() as u64..end).await? {
            chunk if chunk.is_empty() && end == u64::MAX => break,
            chunk if chunk.is_empty() => {
                return Err(Refusal::unavailable("the original broke off"));
            }
            chunk => bytes.extend_from_slice(&chunk),
        }
    }
    Ok(())
}
