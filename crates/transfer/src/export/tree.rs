//! Finding, placing and setting aside the files in an export's folder. These calls block.
//!
//! Every path is opened a segment at a time and through no symbolic link, so nothing outside the
//! folder is touched, whatever is in it.

use std::fs::{self, File, Metadata, TryLockError};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, openat, renameat, statat, unlinkat};
use rustix::io::Errno;
use thumbring_protocol::time::now_micros;
use thumbring_ring::Key;

use super::dir::{OPEN_FLAGS, last_segment, make_folder, names_in, open_folder, slashes};
use super::folding::NameFolding;
use super::temp::{TempDir, TempFile};
use super::unfinished::Unfinished;
use crate::format::{self, ASIDE_DIR, ESCAPED_DIR, META_DIR, TEMP_DIR};

pub struct Tree {
    root: File,
    /// Locked, so that one export writes at a time.
    pub meta_dir: File,
    pub temp_dir: Arc<TempDir>,
    /// Whether this run has recorded an S3 object.
    pub has_objects: AtomicBool,
    folding: NameFolding,
    unfinished: Unfinished,
    /// Where this run puts what is in its way.
    aside: String,
}

/// Tells a file from one that has since been put in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint(u64, Option<SystemTime>);

impl Fingerprint {
    pub fn of(metadata: &Metadata) -> Self {
        Self(metadata.len(), metadata.modified().ok())
    }
}

/// A place for a file: its path from the root, and the folder that it ends in.
struct Slot {
    folder: File,
    path: Vec<u8>,
}

impl Tree {
    pub fn open(path: &Path, prefix: &Key) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let root = File::open(path)?;
        let named = |error| io::Error::other(format!("{META_DIR}: {error}"));
        let meta_dir = make_folder(&root, META_DIR.as_bytes()).map_err(named)?;
        // Some network filesystems cannot lock a folder at all.
        if let Err(TryLockError::WouldBlock) = meta_dir.try_lock() {
            return Err(io::Error::other("another export or an import is using it"));
        }
        let earlier = open_folder(&meta_dir, TEMP_DIR.as_bytes()).map(drop);
        let was_marked = earlier != Err(Errno::NOENT);
        let temp_dir = make_folder(&meta_dir, TEMP_DIR.as_bytes())?;
        for name in names_in(&temp_dir)? {
            unlinkat(&temp_dir, &name?[..], AtFlags::empty())?;
        }
        let temp_dir = TempDir::new(temp_dir);
        Ok(Self {
            unfinished: Unfinished::begin(&meta_dir, &temp_dir, prefix, was_marked)?,
            folding: NameFolding::probe(&temp_dir)?,
            aside: format!("{META_DIR}/{ASIDE_DIR}/{}", now_micros()),
            has_objects: AtomicBool::new(false),
            root,
            meta_dir,
            temp_dir,
        })
    }

    /// A key's file, under its plain or its escaped name.
    pub fn find(&self, key: &Key) -> io::Result<Option<File>> {
        Ok(self.locate(key)?.map(|found| found.1))
    }

    /// Gives a temporary file its key's name. A file that has the name is replaced if it matches
    /// `replaceable`. Otherwise that file is set aside, and its new path is returned.
    pub fn place(
        &self,
        key: &Key,
        temp: &TempFile,
        replaceable: Option<Fingerprint>,
        is_exported: &dyn Fn(&Key) -> bool,
    ) -> io::Result<Option<String>> {
        let fill = |slot: Slot| {
            temp.rename_to(&slot.folder, slot.name())?;
            self.folding.add(&slot.path);
            Ok::<(), Errno>(())
        };
        if let Some((slot, file)) = self.locate(key)? {
            let is_replaceable = replaceable == Some(Fingerprint::of(&file.metadata()?));
            let aside = (!is_replaceable).then(|| self.put_aside(key, &slot));
            let aside = aside.transpose()?;
            fill(slot)?;
            return Ok(aside);
        }
        if self.may_be_plain(key) {
            let mut slot = self.free_slot(key.name());
            if matches!(slot, Err(Errno::NOTDIR)) {
                self.escape_blocking_file(key, is_exported)?;
                slot = self.free_slot(key.name());
            }
            if if_usable(slot.and_then(fill))?.is_some() {
                return Ok(None);
            }
        }
        fill(self.free_slot(&escaped(key))?)?;
        Ok(None)
    }

    /// Sets aside a key's file, if it has one, and returns its new path.
    pub fn remove(&self, key: &Key) -> io::Result<Option<String>> {
        let found = self.locate(key)?;
        found
            .map(|(slot, _)| self.put_aside(key, &slot))
            .transpose()
    }

    /// Syncs every file and name so far, at far less cost than one by one.
    pub fn sync(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(&self.meta_dir)?;
        #[cfg(not(target_os = "linux"))]
        rustix::fs::sync();
        Ok(())
    }

    /// Keeps a temporary file among the files that this run has set aside, and returns its path.
    pub fn keep_aside(&self, temp: &TempFile, key: &Key) -> io::Result<String> {
        let (path, slot) = self.free_slot_aside(key)?;
        temp.rename_to(&slot.folder, slot.name())?;
        self.folding.add(&slot.path);
        Ok(path)
    }

    /// Records that this run is complete. Returns the prefixes that earlier runs left unfinished.
    pub fn finish(&self) -> io::Result<&[Key]> {
        let others = self.unfinished.end(&self.meta_dir, &self.temp_dir)?;
        self.sync().map(|()| others)
    }

    fn may_be_plain(&self, key: &Key) -> bool {
        format::is_plain(key) && self.folding.preserves(key.name())
    }

    /// The plain name is tried first, so that a file which is being escaped just now is not missed.
    fn locate(&self, key: &Key) -> io::Result<Option<(Slot, File)>> {
        let plain = match self.may_be_plain(key) {
            true => if_usable(self.file(key.name()))?,
            false => None,
        };
        Ok(if_usable(self.file(&escaped(key)))?.or(plain))
    }

    /// Moves an exported file to its escaped name if this key needs that file's name for a folder.
    /// For example, the key `a/b` displaces the file `a`.
    fn escape_blocking_file(
        &self,
        key: &Key,
        is_exported: &dyn Fn(&Key) -> bool,
    ) -> io::Result<()> {
        for end in slashes(key.name()) {
            if let Ok(parent) = Key::exact(key.namespace(), &key.name()[..end])
                && is_exported(&parent)
                && let Some((slot, _)) = if_usable(self.file(parent.name()))?
            {
                if_usable(self.rename(&slot, &escaped(&parent)))?;
            }
        }
        Ok(())
    }

    fn put_aside(&self, key: &Key, slot: &Slot) -> io::Result<String> {
        let (path, _) = self.free_slot_aside(key)?;
        self.rename(slot, path.as_bytes())?;
        Ok(path)
    }

    /// Adds a number if the name is taken. Several nodes' copies can each displace a key's file in
    /// one run, and a clock can repeat.
    fn free_slot_aside(&self, key: &Key) -> Result<(String, Slot), Errno> {
        for suffix in std::iter::once(String::new()).chain((2..100).map(|n| format!("-{n}"))) {
            let path = format!("{}{suffix}/{}", self.aside, format::escape(key));
            match self.free_slot(path.as_bytes()) {
                Err(Errno::EXIST) => {}
                slot => return Ok((path, slot?)),
            }
        }
        Err(Errno::EXIST)
    }

    fn rename(&self, from: &Slot, to: &[u8]) -> Result<(), Errno> {
        let to = self.free_slot(to)?;
        renameat(&from.folder, from.name(), &to.folder, to.name())?;
        self.folding.remove(&from.path);
        self.folding.add(&to.path);
        Ok(())
    }

    fn file(&self, path: &[u8]) -> Result<(Slot, File), Errno> {
        let slot = self.slot(path, false)?;
        if slot.file_type()? != FileType::RegularFile
            || !self.folding.is_exact(&slot.folder, path)?
        {
            return Err(Errno::NOENT);
        }
        let flags = OPEN_FLAGS | OFlags::NONBLOCK;
        let file = openat(&slot.folder, slot.name(), flags, Mode::empty())?;
        Ok((slot, file.into()))
    }

    fn free_slot(&self, path: &[u8]) -> Result<Slot, Errno> {
        let slot = self.slot(path, true)?;
        match slot.file_type() {
            Err(Errno::NOENT) => Ok(slot),
            Err(error) => Err(error),
            Ok(_) => Err(Errno::EXIST),
        }
    }

    fn slot(&self, path: &[u8], make: bool) -> Result<Slot, Errno> {
        let mut folder = File::from(rustix::io::fcntl_dupfd_cloexec(&self.root, 0)?);
        for end in slashes(path) {
            let (path, name) = (&path[..end], last_segment(&path[..end]));
            folder = match open_folder(&folder, name) {
                Ok(_) if !self.folding.is_exact(&folder, path)? => return Err(Errno::EXIST),
                Err(Errno::NOENT) if make => {
                    let made = make_folder(&folder, name)?;
                    self.folding.add(path);
                    made
                }
                opened => opened?,
            };
        }
        let path = path.to_vec();
        Ok(Slot { folder, path })
    }
}

impl Slot {
    fn name(&self) -> &[u8] {
        last_segment(&self.path)
    }

    fn file_type(&self) -> Result<FileType, Errno> {
        let stat = statat(&self.folder, self.name(), AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(FileType::from_raw_mode(stat.st_mode))
    }
}

/// `None` if the path is absent or taken, or is one that this filesystem cannot have.
fn if_usable<T>(result: Result<T, Errno>) -> io::Result<Option<T>> {
    const UNUSABLE: [Errno; 10] = [
        Errno::NOENT,
        Errno::EXIST,
        Errno::NOTDIR,
        Errno::ISDIR,
        Errno::LOOP,
        Errno::MLINK,
        Errno::XDEV,
        Errno::NAMETOOLONG,
        Errno::INVAL,
        Errno::ILSEQ,
    ];
    match result {
        Err(error) if UNUSABLE.contains(&error) => Ok(None),
        result => Ok(Some(result?)),
    }
}

fn escaped(key: &Key) -> Vec<u8> {
    format!("{META_DIR}/{ESCAPED_DIR}/{}", format::escape(key)).into()
}
