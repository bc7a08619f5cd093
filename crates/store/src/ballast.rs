//! Space that is set aside so that deletes work on a full disk.
//!
//! The store refuses uploads before the disk is full, but another program may still fill it. So the
//! store holds some small files, and gives them up one at a time to write a tombstone.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::directory::BALLAST;
use crate::disk::Disk;
use crate::error::Error;

const FILES: usize = 32;
const FILE_BYTES: usize = 16 * 1024;

#[derive(Clone)]
pub(crate) struct Ballast {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
}

impl Ballast {
    pub fn new(disk: &Arc<dyn Disk>, root: &Path) -> Self {
        Self {
            disk: Arc::clone(disk),
            folder: root.join(BALLAST),
        }
    }

    /// Runs a small write, giving up ballast for as long as the write finds the disk full.
    pub fn make_room_for<T>(
        &self,
        mut write: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            match write() {
                Err(Error::Full) if self.give_up_one() => {}
                other => return other,
            }
        }
    }

    /// Replaces the ballast that was given up, as far as there is room.
    pub fn restock(&self) {
        for path in self.paths().filter(|path| !self.disk.exists(path)) {
            // Random, so that a compressing filesystem really sets the space aside.
            let mut bytes = vec![0; FILE_BYTES];
            fastrand::fill(&mut bytes);
            if self.disk.write(&path, &bytes).is_err() {
                let _ = self.disk.remove_file(&path);
                break;
            }
        }
    }

    fn give_up_one(&self) -> bool {
        self.paths()
            .any(|path| self.disk.remove_file(&path).is_ok())
    }

    fn paths(&self) -> impl Iterator<Item = PathBuf> {
        (0..FILES).map(|number| self.folder.join(number.to_string()))
    }
}
