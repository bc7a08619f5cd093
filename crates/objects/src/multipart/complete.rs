//! Completing an upload: joining its parts into one object.
//!
//! [`Objects::prepare_completion`] makes every check, and changes nothing. [`Completion::run`] then:
//!
//! 1. reads the parts once, for the checksum that the nodes need before they take a file
//! 2. takes a version for the object, and records it in the upload's file
//! 3. streams the parts from their owners to the object's, one chunk at a time
//! 4. marks the upload as completed, and deletes the parts
//!
//! A completion that is repeated after step 2 writes under the recorded version. So it cannot bring
//! back an object that was deleted or replaced in between. It fails instead.

use sha2::{Digest, Sha256};
use thumbring_cluster::{FileRanges, Write, WriteError};
use thumbring_config::Size;
use thumbring_protocol::client::SourceReader;
use thumbring_ring::{Key, MAX_FILE_BYTES, Version};
use thumbring_s3::{Checksum, Hasher, ObjectChecksum};

use super::layout::PartLayout;
use super::names;
use super::parts::Part;
use super::upload::{Lookup, State, Upload};
use crate::Objects;
use crate::buckets::Bucket;
use crate::conditions::Conditions;
use crate::copy::{Copied, unreadable};
use crate::error::Error;
use crate::error::MultipartError::{
    self, InvalidPart, InvalidPartOrder, NoSuchUpload, PartTooSmall, Superseded,
};
use crate::properties::{Md5Etag, Properties};
use crate::write::Attributes;

/// A part that the client wants in the object, as the client knows it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ChosenPart {
    /// The number under which it was uploaded.
    pub number: u16,
    /// `None` for an ETag that no part can have.
    pub md5: Option<[u8; 16]>,
    /// It is compared only if it is given.
    pub checksum: Option<Checksum>,
}

/// A completion that has passed its checks.
#[must_use = "nothing is stored until it is run"]
pub struct Completion<'a> {
    objects: &'a Objects,
    upload: Upload,
    conditions: Conditions<'a>,
    etag: Md5Etag,
    checksum: Option<ObjectChecksum>,
    length: u64,
    /// Empty if the upload has been completed already.
    parts: Vec<Part>,
}

impl ChosenPart {
    /// Takes each field, in order.
    pub fn new(number: u16, md5: Option<[u8; 16]>, checksum: Option<Checksum>) -> Self {
        Self {
            number,
            md5,
            checksum,
        }
    }
}

impl Objects {
    /// Checks that these parts can make an object. It reads none of their bytes, so it is quick.
    ///
    /// An upload that was completed with the same parts passes, and its run then stores nothing.
    pub async fn prepare_completion<'a>(
        &'a self,
        bucket: &Bucket,
        key: &Key,
        id: &str,
        chosen: &[ChosenPart],
        conditions: Conditions<'a>,
    ) -> Result<Completion<'a>, Error> {
        if chosen.is_empty() || !chosen.is_sorted_by(|a, b| a.number < b.number) {
            return Err(InvalidPartOrder.into());
        }
        // The parts come first. If another completion has deleted some, the upload then says so.
        let stored = match names::is_id(id) {
            true => self.all_parts(id).await?,
            false => Vec::new(),
        };
        let mut completion = Completion {
            objects: self,
            upload: self.upload_of(bucket, key, id).await?,
            conditions,
            etag: etag_of(chosen),
            checksum: None,
            length: 0,
            parts: Vec::new(),
        };
        if completion.upload.has_ended() {
            (completion.length, completion.checksum) = completion.earlier_result()?;
            return Ok(completion);
        }
        let parts = choose(&stored, chosen, self.s3_settings(|it| it.min_part_size))?;
        completion.length = parts.iter().map(|part| part.size).sum();
        if completion.length > MAX_FILE_BYTES {
            return Err(Error::TooLarge(Size(MAX_FILE_BYTES)));
        }
        if let Some((algorithm, kind)) = completion.upload.checksum() {
            let each = parts.iter().filter_map(|it| Some((it.checksum?, it.size)));
            let joined = ObjectChecksum::of_parts(algorithm, kind, each);
            completion.checksum = Some(joined.or(Err(MultipartError::WrongChecksum(algorithm)))?);
        }
        completion.parts = parts;
        completion.properties().encode()?;
        if !completion.has_landed().await? {
            self.check_conditions(key, conditions).await?;
        }
        Ok(completion)
    }
}

impl Completion<'_> {
    /// The object's ETag.
    pub fn etag(&self) -> Md5Etag {
        self.etag
    }

    /// The object's checksum, if the upload was created with an algorithm.
    pub fn checksum(&self) -> Option<ObjectChecksum> {
        self.checksum
    }

    /// The object's length in bytes.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Stores the object. This takes about as long as reading it twice and writing it once.
    pub async fn run(mut self) -> Result<Copied, Error> {
        let (objects, file) = (self.objects, names::upload(self.upload.id()));
        if !self.parts.is_empty() {
            // A client that gave up waiting may have asked this proxy again.
            let lock = objects.conditional_writes.lock(&file).await;
            let result = self.complete().await;
            // So may it have asked another, which has finished and deleted the parts.
            if result.is_err() && self.refresh().await.is_ok() && self.upload.has_ended() {
                self.earlier_result()?;
            } else {
                result?;
            }
            drop(lock);
            objects.clean_up_or_leave(&self.upload).await;
        }
        Ok(Copied {
            etag: self.etag,
            checksum: self.checksum,
            modified: self.upload.initiated(),
        })
    }

    async fn complete(&mut self) -> Result<(), Error> {
        self.refresh().await?;
        if self.upload.has_ended() {
            return Ok(self.earlier_result().map(drop)?);
        }
        self.store().await?;
        let (mut ended, mut result) = (self.upload.clone(), Properties::default());
        (result.etag, result.checksum) = (Some(self.etag), self.checksum);
        ended.file.attributes = result.encode()?;
        ended.file.state = State::Completed {
            length: self.length,
        };
        // The object exists, whatever has happened to the upload meanwhile.
        self.objects.save_upload(&mut ended, false).await
    }

    async fn store(&mut self) -> Result<(), Error> {
        let (objects, key) = (self.objects, &self.upload.key().clone());
        let mut bytes = FileRanges::new(objects.cluster()?);
        for part in &self.parts {
            let key = names::part(self.upload.id(), part.number);
            bytes.push(key, part.record.clone(), 0..part.size);
        }
        let checksum = match &self.parts[..] {
            [only] => only.record.checksum,
            _ => (SourceReader::new(&bytes, self.length).checksum().await).map_err(unreadable)?,
        };
        let content_type = &self.upload.file.content_type;
        let mut attributes = Attributes::default().with_exact_content_type(content_type)?;
        attributes.modified = Some(self.upload.file.initiated);
        attributes.properties = self.properties();
        let encoded = attributes.properties.encode()?;
        objects.confirm_bucket(key, self.upload.bucket()).await?;

        // The conditions held for the first attempt, and that attempt's own object must not fail them.
        let has_landed = self.has_landed().await?;
        let conditions = match has_landed {
            true => Conditions::NONE,
            false => self.conditions,
        };
        let (_lock, precondition) = objects.lock_and_check(key, conditions).await?.unzip();
        // A condition that names a later object than the first attempt's is a new request.
        let named = precondition.and_then(|it| it.0).map(|it| it.version);
        let earlier = self.earlier_version().filter(|&it| Some(it) > named);
        let mut record = objects.new_record(&attributes, self.length, checksum);
        record.stamp.version = match earlier {
            Some(version) => version,
            None => {
                let version = objects.cluster()?.reserve_version(key).await?;
                let contents = self.contents();
                self.set_state(State::Completing { contents, version })
                    .await?;
                version
            }
        };

        let write = Write::streamed(key, record, &bytes).with_attributes(encoded);
        let result = objects.write(write.with_precondition(precondition)).await;
        let written = match (result, earlier) {
            // The first attempt may have stored nothing. To report success would then lose the parts.
            (Ok(written), Some(_)) if written.superseded && !has_landed => Err(Superseded.into()),
            (Err(Error::NotStored(WriteError::TooOld)), Some(_)) => Err(Superseded.into()),
            (Err(error), None) => {
                // No object has this version, so the next attempt is free to take a later one.
                if is_refusal(&error) && !self.has_landed().await? {
                    self.set_state(State::Open).await?;
                }
                Err(error)
            }
            (result, _) => result,
        };
        let stored = objects.finish_upload(key, written?, &attributes.properties);
        stored.await.map(drop)
    }

    async fn refresh(&mut self) -> Result<(), Error> {
        match self.objects.look_up_upload(self.upload.id()).await? {
            Lookup::Upload(upload) => self.upload = *upload,
            _ => return Err(NoSuchUpload.into()),
        }
        Ok(())
    }

    async fn set_state(&mut self, state: State) -> Result<(), Error> {
        self.upload.file.state = state;
        self.objects.save_upload(&mut self.upload, true).await
    }

    fn properties(&self) -> Properties {
        let mut properties = Properties::decode(&self.upload.file.attributes);
        let sizes: Vec<_> = self.parts.iter().map(|part| part.size).collect();
        let checksums = self.parts.iter().filter_map(|part| part.checksum);
        let checksums: Vec<_> = checksums.filter(|_| self.checksum.is_some()).collect();
        properties.parts = PartLayout::encode(&sizes, &checksums);
        (properties.etag, properties.checksum) = (Some(self.etag), self.checksum);
        properties
    }

    /// Two objects with one version must have the same bytes, and a client can make MD5s collide.
    fn contents(&self) -> String {
        let mut hash = Sha256::new();
        for part in &self.parts {
            hash.update(part.size.to_le_bytes());
            hash.update(part.record.checksum.to_le_bytes());
            hash.update(part.md5);
        }
        hash.finalize()[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    }

    /// The version that an earlier attempt took for the same object.
    fn earlier_version(&self) -> Option<Version> {
        match &self.upload.file.state {
            State::Completing { contents, version } if *contents == self.contents() => {
                Some(*version)
            }
            _ => None,
        }
    }

    /// Whether the key now has the object that an earlier attempt wrote.
    async fn has_landed(&self) -> Result<bool, Error> {
        let Some(version) = self.earlier_version() else {
            return Ok(false);
        };
        let latest = self.objects.latest(self.upload.key()).await?;
        let etag = latest.as_ref().and_then(|it| it.properties.as_ref()?.etag);
        let clock = latest.and_then(|it| it.upload_clock());
        Ok((clock, etag) == (Some(version.clock), Some(self.etag)))
    }

    /// The length and the checksum of the object that an upload which has ended made of these parts.
    fn earlier_result(&self) -> Result<(u64, Option<ObjectChecksum>), MultipartError> {
        let made = Properties::decode(&self.upload.file.attributes);
        match self.upload.file.state {
            State::Completed { length } if made.etag == Some(self.etag) => {
                Ok((length, made.checksum))
            }
            _ => Err(NoSuchUpload),
        }
    }
}

/// Whether a write failed before any owner had it, as opposed to not being confirmed.
fn is_refusal(error: &Error) -> bool {
    matches!(
        error,
        Error::PreconditionFailed(_)
            | Error::NodesFull
            | Error::NotStored(WriteError::TooOld | WriteError::Source(_))
    )
}

/// The MD5 of the parts' MD5s, and their count.
fn etag_of(chosen: &[ChosenPart]) -> Md5Etag {
    let mut hasher = Hasher::new(None);
    for part in chosen {
        hasher.update(&part.md5.unwrap_or_default());
    }
    Md5Etag::new(hasher.finish().md5, Some(chosen.len() as u16))
}

/// The stored parts that the client describes. Both lists are in order.
fn choose(
    stored: &[Part],
    chosen: &[ChosenPart],
    smallest: Size,
) -> Result<Vec<Part>, MultipartError> {
    let find = |wanted: &ChosenPart| {
        let at = stored.binary_search_by_key(&wanted.number, |part| part.number);
        let part = at.ok().map(|at| &stored[at]).filter(|part| {
            Some(part.md5) == wanted.md5
                && wanted.checksum.is_none_or(|it| Some(it) == part.checksum)
        });
        part.cloned().ok_or(InvalidPart(wanted.number))
    };
    let parts = chosen.iter().map(find).collect::<Result<Vec<_>, _>>()?;
    let mut all_but_last = parts.iter().take(parts.len().saturating_sub(1));
    match all_but_last.find(|part| part.size < smallest.0) {
        Some(part) => Err(PartTooSmall(part.number, smallest)),
        None => Ok(parts),
    }
}
