//! Receiving a request's body. Nothing here returns before every signature and digest is verified.

use bytes::Bytes;
use thumbring_config::Size;
use thumbring_objects::{Spool, Spooled};
use thumbring_s3::{BodyReader, Code, Digests};

use super::call::Call;
use super::failure::{Failure, Result, malformed_as};

impl<'a> Call<'a> {
    /// Checks all that the head says about an object's or a part's bytes.
    pub fn expect_upload(&mut self) -> Result<BodyReader> {
        let reader = self.reader()?;
        if !self.exchange.announces_body() {
            return Err(Code::MissingContentLength.into());
        }
        let (length, limit) = (reader.length().unwrap_or(0), self.s3.options.max_size);
        self.objects.check_length_up_to(length, limit)?;
        Ok(reader)
    }

    pub async fn receive_upload(
        &mut self,
        mut reader: BodyReader,
    ) -> Result<(Spooled<'a>, Digests)> {
        let mut spool = self.objects.spool_up_to(self.s3.options.max_size);
        while let Some(chunk) = self.next_chunk().await? {
            spool_data(&mut reader, &chunk, &mut spool).await?;
        }
        let digests = reader.finish()?;
        self.metrics.received_bytes.inc_by(digests.length);
        Ok((spool.finish().await?, digests))
    }

    /// The operation's XML or JSON. Check the caller's rights first, since this holds it in memory.
    pub async fn receive_document(&mut self) -> Result<Vec<u8>> {
        let (mut reader, limit) = (self.reader()?, Size(self.operation.document_limit() as u64));
        let check = |length| match Size(length) <= limit {
            true => Ok(()),
            false => Err(Failure::new(
                Code::MaxMessageLengthExceeded,
                format!("This request's document may have at most {limit}."),
            )),
        };
        check(reader.length().unwrap_or(0))?;
        let mut document = Vec::new();
        while let Some(chunk) = self.next_chunk().await? {
            let mut rest = &chunk[..];
            while let Some(data) = reader.read(&mut rest)? {
                document.extend_from_slice(data);
            }
            check(document.len() as u64)?;
        }
        reader.finish()?;
        Ok(document)
    }

    fn reader(&mut self) -> Result<BodyReader> {
        self.exchange.expect_plain_transfer()?;
        let verified = self.verified.take();
        Ok(BodyReader::new(self.request, self.operation, verified)?)
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        let chunk = self.exchange.receive().await;
        chunk.map_err(malformed_as(Code::IncompleteBody))
    }
}

/// Spools the data in a piece of a body, and leaves out its framing.
pub async fn spool_data(
    reader: &mut BodyReader,
    chunk: &Bytes,
    spool: &mut Spool<'_>,
) -> Result<()> {
    let mut rest = &chunk[..];
    while let Some(data) = reader.read(&mut rest)? {
        spool.push(chunk.slice_ref(data)).await?;
    }
    Ok(())
}
