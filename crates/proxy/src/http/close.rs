//! Ending a connection without losing what is still on its way to the client.
//!
//! A closed socket answers any further byte with a reset, which discards the rest of the reply.

use std::pin::pin;
use std::time::Duration;

use pingora_core::protocols::Stream;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};

use super::progress::{Cut, Progress};

/// After a refusal, how long the rest of the request is read and dropped.
pub const LINGER: Duration = Duration::from_secs(5);
const GLANCE_EVERY: Duration = Duration::from_millis(250);

/// What the client may still send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expected {
    Nothing,
    RestOfRequest,
    /// An HTTP/2 client sends these while it works through what it has received.
    WindowUpdates,
}

pub async fn close(
    mut stream: Stream,
    progress: &Progress,
    expected: Expected,
    client_timeout: Duration,
) {
    let is_given_up = || matches!(progress.ended(), Some(Cut::ClientStalled | Cut::Shutdown));
    if expected == Expected::Nothing && !progress.look().has_backlog {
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
            () = sleep(GLANCE_EVERY) => {}
        }
        let look = progress.look();
        let is_moving = look.moved_at.elapsed() < client_timeout;
        let is_awaited = match expected {
            Expected::Nothing => false,
            Expected::RestOfRequest => began.elapsed() < LINGER,
            Expected::WindowUpdates => is_moving,
        };
        if !((may_send && is_awaited) || (look.has_backlog && is_moving)) {
            return;
        }
    }
}
