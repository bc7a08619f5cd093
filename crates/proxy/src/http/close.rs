//! Ending a connection without losing what is still on its way to the client.
//!
//! A closed socket answers any further byte with a reset, which discards the rest of the reply.

use std::pin::pin;
use std::time::Duration;

use pingora_core::protocols::Stream;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};

use super::progress::{CutShort, Progress};

/// After a refusal, how long the rest of the request is read and dropped.
pub const LINGER: Duration = Duration::from_secs(5);
const POLL_EVERY: Duration = Duration::from_millis(250);

/// What the client may still send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PendingInput {
    Nothing,
    RestOfRequest,
    /// An HTTP/2 client sends these while it works through what it has received.
    WindowUpdates,
}

pub async fn close(
    mut stream: Stream,
    progress: &Progress,
    pending: PendingInput,
    client_timeout: Duration,
) {
    let is_given_up = || {
        matches!(
            progress.ended(),
            Some(CutShort::ClientStalled | CutShort::Shutdown)
        )
    };
    if pending == PendingInput::Nothing && !progress.sample().has_backlog {
        return;
    }
    let mut discard = pin!(async {
        AsyncWriteExt::shutdown(&mut stream).await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    });
    let (began, mut may_send) = (Instant::now(), true);
    while !is_given_up() {
        tokio::select! {
            _ = &mut discard, if may_send => may_send = false,
            () = sleep(POLL_EVERY) => {}
        }
        let activity = progress.sample();
        let is_moving = activity.moved_at.elapsed() < client_timeout;
        let is_awaited = match pending {
            PendingInput::Nothing => false,
            PendingInput::RestOfRequest => began.elapsed() < LINGER,
            PendingInput::WindowUpdates => is_moving,
        };
        if !((may_send && is_awaited) || (activity.has_backlog && is_moving)) {
            return;
        }
    }
}
