//! Reading and writing frames, as many as possible in each system call. No body is copied on its way
//! out. On its way in, only a frame that straddles the end of a buffer is.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::frame::Frame;
use super::message::{Reply, Request};

const FIRST_BUFFER_BYTES: usize = 32 * 1024;
/// A body keeps all of its buffer in memory until it is dropped, so buffers stay this small.
const LARGEST_BUFFER_BYTES: usize = 256 * 1024;
const SLICES_PER_WRITE: usize = 128;
/// Heads are cut from blocks of this size, so that few of them need an allocation.
const HEAD_BLOCK_BYTES: usize = 4096;

#[derive(Debug)]
pub struct FrameReader {
    buffer: BytesMut,
    /// The size of the next buffer. It grows while reads fill their buffers.
    buffer_bytes: usize,
}

impl FrameReader {
    /// `early` is what was read from the stream together with the upgrade.
    pub fn new(early: &[u8]) -> Self {
        Self {
            buffer: early.into(),
            buffer_bytes: FIRST_BUFFER_BYTES,
        }
    }

    /// The next frame that has been read in full. After an error the link must end.
    pub fn next_frame(&mut self) -> io::Result<Option<Frame>> {
        Frame::take(&mut self.buffer).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
    }

    /// Reads from the stream once. Call it only when [`FrameReader::next_frame`] has nothing. The end
    /// of the stream is an error.
    pub fn poll_fill(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        self.make_room();
        let room = self.buffer.capacity() - self.buffer.len();
        match ready!(pin!(stream.read_buf(&mut self.buffer)).poll(context))? {
            0 => return Poll::Ready(Err(ErrorKind::UnexpectedEof.into())),
            read if read == room => {
                self.buffer_bytes = (2 * self.buffer_bytes).min(LARGEST_BUFFER_BYTES);
            }
            _ => {}
        }
        Poll::Ready(Ok(()))
    }

    /// Gives back the memory that a burst took.
    pub fn shrink(&mut self) {
        if self.buffer.is_empty() && self.buffer_bytes > FIRST_BUFFER_BYTES {
            *self = Self::new(&[]);
        }
    }

    fn make_room(&mut self) {
        // Once every body has been dropped, the same memory is used again while it is in the CPU's cache.
        if self.buffer.is_empty() && self.buffer.try_reclaim(self.buffer_bytes) {
            return;
        }
        let needed = Frame::missing_bytes(&self.buffer).max(self.buffer_bytes / 4);
        if !self.buffer.try_reclaim(needed) {
            // With a spare byte, so that one large frame alone does not count as a full buffer.
            let capacity = self.buffer_bytes.max(self.buffer.len() + needed + 1);
            let mut next = BytesMut::with_capacity(capacity);
            next.extend_from_slice(&self.buffer);
            self.buffer = next;
        }
    }
}

/// The frames that wait to be written.
#[derive(Debug, Default)]
pub struct FrameWriter {
    pieces: VecDeque<Bytes>,
    piece_bytes: usize,
    /// What has been encoded since the last body. It follows `pieces`.
    heads: BytesMut,
    needs_flush: bool,
}

impl FrameWriter {
    pub fn push_request(&mut self, id: u32, request: &Request) {
        let body = request.encode(id, self.heads());
        self.push_body(body);
    }

    pub fn push_reply(&mut self, id: u32, reply: Reply) {
        let body = reply.encode(id, self.heads());
        self.push_body(body);
    }

    pub fn queued_bytes(&self) -> usize {
        self.piece_bytes + self.heads.len()
    }

    /// Moves all of another writer's frames to the end of this one's.
    pub fn append(&mut self, other: &mut Self) {
        self.end_heads();
        other.end_heads();
        self.pieces.append(&mut other.pieces);
        self.piece_bytes += std::mem::take(&mut other.piece_bytes);
    }

    /// Writes and flushes all that is queued.
    pub fn poll_send(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        self.end_heads();
        while !self.pieces.is_empty() {
            let stream = Pin::new(&mut *stream);
            let written = ready!(match self.pieces.len() {
                1 => stream.poll_write(context, &self.pieces[0]),
                count => {
                    let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
                    for (slice, piece) in slices.iter_mut().zip(&self.pieces) {
                        *slice = IoSlice::new(piece);
                    }
                    stream.poll_write_vectored(context, &slices[..count.min(SLICES_PER_WRITE)])
                }
            })?;
            if written == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            self.advance(written);
            self.needs_flush = true;
        }
        // TCP has nothing to flush, but TLS holds back the end of what was written.
        if self.needs_flush {
            ready!(Pin::new(stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    fn heads(&mut self) -> &mut BytesMut {
        if self.heads.capacity() - self.heads.len() < HEAD_BLOCK_BYTES / 16 {
            self.heads.reserve(HEAD_BLOCK_BYTES);
        }
        &mut self.heads
    }

    fn push_body(&mut self, body: Bytes) {
        if !body.is_empty() {
            self.end_heads();
            self.push_piece(body);
        }
    }

    fn end_heads(&mut self) {
        if !self.heads.is_empty() {
            let heads = self.heads.split().freeze();
            self.push_piece(heads);
        }
    }

    fn push_piece(&mut self, piece: Bytes) {
        self.piece_bytes += piece.len();
        self.pieces.push_back(piece);
    }

    fn advance(&mut self, mut written: usize) {
        self.piece_bytes -= written;
        while let Some(piece) = self.pieces.front_mut() {
            if written < piece.len() {
                return piece.advance(written);
            }
            written -= piece.len();
            self.pieces.pop_front();
        }
    }
}
