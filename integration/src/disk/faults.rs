//! What a failing disk or another program does to stored keys. Each change is made in place, so a
//! running node sees no new inode.

use std::io::{self, IoSlice};
use std::path::Path;

use thumbring_store::Wait;

use super::{Disk, Place, position_of};

/// In a record's header and from the end of a file's trailer, fields that only a checksum guards.
const INTO_HEADER: u64 = 68;
const FROM_TRAILERS_END: u64 = 20;

impl Disk {
    /// Flips a bit of a key's uploaded bytes, this far from their start and wrapping round. With no
    /// such bytes, it damages the header. Returns whether the key was there.
    pub fn damage_body(&self, key: &str, offset: u64) -> bool {
        let Some(place) = self.place_of(key) else {
            return false;
        };
        let length = match &place.record {
            Some(_) => (self.log().last.get(&position_of(key))).map(|it| it.record.length),
            None => self.find(key).and_then(|it| Some(it.body?.len() as u64)),
        };
        let Some(length) = length.filter(|&length| length > 0) else {
            return self.damage_header(key);
        };
        let start = place.record.map_or(0, |record| record.end - length);
        self.flip(&place.path, start + offset % length).is_ok()
    }

    /// Flips a bit in what describes a key: its record's header, or its file's trailer. Returns
    /// whether the key was there.
    pub fn damage_header(&self, key: &str) -> bool {
        self.place_of(key).is_some_and(|place| {
            let offset = match place.record {
                Some(record) => record.start + INTO_HEADER,
                None => self.length(&place.path).saturating_sub(FROM_TRAILERS_END),
            };
            self.flip(&place.path, offset).is_ok()
        })
    }

    /// Overwrites all of a key's record or file with zeros. Returns whether the key was there.
    pub fn zero(&self, key: &str) -> bool {
        self.place_of(key).is_some_and(|place| {
            let bytes = place.record.unwrap_or(0..self.length(&place.path));
            let zeros = vec![0; (bytes.end - bytes.start) as usize];
            self.overwrite(&place.path, bytes.start, &zeros).is_ok()
        })
    }

    /// Removes a key's file from the hashed folders. Returns whether it had one, as no packed key has.
    pub fn remove(&self, key: &str) -> bool {
        self.path_of(key)
            .is_some_and(|path| self.filesystem().remove_file(&path).is_ok())
    }

    /// Removes the segment that holds a key, and so its neighbours too. Returns whether it was packed.
    pub fn remove_segment_of(&self, key: &str) -> bool {
        let place = self.place_of(key).filter(|it| it.record.is_some());
        place.is_some_and(|it| self.filesystem().remove_file(&it.path).is_ok())
    }

    /// Cuts a key's segment short, in the middle of that key's header. Every later record there goes
    /// too. Returns whether the key was packed.
    pub fn cut_segment_at(&self, key: &str) -> bool {
        let cut = |place: Place| {
            let file = self.filesystem().open_to_write(&place.path).ok()?;
            file.set_length(place.record?.start + INTO_HEADER).ok()
        };
        self.place_of(key).and_then(cut).is_some()
    }

    /// Removes `index/`.
    pub fn remove_index(&self) {
        let removed = self.filesystem().remove_dir_all(&self.root.join("index"));
        removed.expect("remove the index");
    }

    /// Flips a bit at an offset of any file.
    pub fn flip(&self, path: &Path, offset: u64) -> io::Result<()> {
        let (file, mut byte) = (self.filesystem().open(path)?, [0]);
        file.read_exact_at(&mut byte, offset, Wait::ForDisk)?;
        self.overwrite(path, offset, &[byte[0] ^ 0x10])
    }

    /// Writes over part of any file.
    pub fn overwrite(&self, path: &Path, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let file = self.filesystem().open_to_write(path)?;
        while !bytes.is_empty() {
            let written = file.write_vectored_at(&[IoSlice::new(bytes)], offset)?;
            (offset, bytes) = (offset + written as u64, &bytes[written..]);
        }
        self.forget_log();
        Ok(())
    }

    fn length(&self, path: &Path) -> u64 {
        self.filesystem().metadata(path).map_or(0, |it| it.length)
    }
}
