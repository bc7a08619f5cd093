//! The tree on a simulated disk: a map in memory, which each batch saves whole.
//!
//! The file is a checksum, then each key and value after its length. No real node ever writes one.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::files::{Known, damaged};
use crate::disk::Disk;

const FILE: &str = "map";
const TEMPORARY: &str = "map.tmp";

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

pub struct Simulated {
    disk: Arc<dyn Disk>,
    folder: Known,
    map: Mutex<Arc<Map>>,
    /// Locked throughout a write.
    file: Mutex<Known>,
}

impl Simulated {
    pub fn create(disk: &Arc<dyn Disk>, folder: &Path) -> io::Result<Self> {
        replace_file(&**disk, folder, &Map::new())?;
        disk.sync_folder(folder)?;
        Self::open(disk, folder)
    }

    pub fn open(disk: &Arc<dyn Disk>, folder: &Path) -> io::Result<Self> {
        let path = folder.join(FILE);
        let map = decode(&disk.read(&path)?).ok_or_else(|| damaged("its checksum is wrong"))?;
        Ok(Self {
            disk: disk.clone(),
            folder: Known::new(&**disk, folder)?,
            map: Mutex::new(Arc::new(map)),
            file: Mutex::new(Known::new(&**disk, &path)?),
        })
    }

    pub fn snapshot(&self) -> Arc<Map> {
        self.map.lock().clone()
    }

    pub fn write(&self, changes: Vec<(Vec<u8>, Option<Vec<u8>>)>) -> io::Result<()> {
        let (disk, mut file) = (&*self.disk, self.file.lock());
        // The folder may belong to a newer tree by now.
        if !file.is_in_place(disk) {
            return Err(damaged("its file was removed or replaced"));
        }
        let mut map = Map::clone(&self.snapshot());
        for (key, value) in changes {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        replace_file(disk, self.folder.path(), &map)?;
        *file = Known::new(disk, file.path())?;
        disk.sync_folder(self.folder.path())?;
        *self.map.lock() = Arc::new(map);
        Ok(())
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.file.lock().length()
    }

    pub fn is_in_place(&self) -> bool {
        self.folder.is_in_place(&*self.disk) && self.file.lock().is_in_place(&*self.disk)
    }
}

fn replace_file(disk: &dyn Disk, folder: &Path, map: &Map) -> io::Result<()> {
    let temporary = folder.join(TEMPORARY);
    let replace = || {
        let file = disk.create(&temporary)?;
        file.write_all(&encode(map))?;
        file.sync_data()?;
        disk.rename(&temporary, &folder.join(FILE))
    };
    replace().inspect_err(|_| drop(disk.remove_file(&temporary)))
}

fn encode(map: &Map) -> Vec<u8> {
    let mut bytes = vec![0; 8];
    for field in map.iter().flat_map(|(key, value)| [key, value]) {
        bytes.extend_from_slice(&(field.len() as u32).to_le_bytes());
        bytes.extend_from_slice(field);
    }
    let checksum = xxh3_64(&bytes[8..]);
    bytes[..8].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

fn decode(bytes: &[u8]) -> Option<Map> {
    let (checksum, mut rest) = bytes.split_first_chunk()?;
    if u64::from_le_bytes(*checksum) != xxh3_64(rest) {
        return None;
    }
    let mut map = Map::new();
    while !rest.is_empty() {
        map.insert(take_field(&mut rest)?, take_field(&mut rest)?);
    }
    Some(map)
}

fn take_field(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (field, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *bytes = rest;
    Some(field.to_vec())
}
