//! The folder that an export writes to. These calls block.
//!
//! Every path is opened a segment at a time and through no symbolic link, so nothing outside the
//! folder is touched, whatever is in it.

use std::fs::{self, File, Metadata, TryLockError};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{
    AtFlags, Dir, FileType, Mode, OFlags, mkdirat, openat, renameat, statat, unlinkat,
};
use rustix::io::Errno;
use thumbring_protocol::time::now_micros;
use thumbring_ring::Key;

use super::draft::Draft;
use super::spelling::Spelling;
use super::unfinished::Unfinished;
use crate::transfer::layout::{self, ASIDE, DRAFTS, ESCAPED, OWN};

pub const OPEN: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

pub struct Tree {
    root: File,
    /// Locked, so that one export writes at a time.
    pub own: File,
    pub drafts: Arc<File>,
    spelling: Spelling,
    unfinished: Unfinished,
    /// Where this run puts what is in its way.
    aside: String,
}

/// Tells a file from one that has since been put in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity(u64, Option<SystemTime>);

impl Identity {
    pub fn of(metadata: &Metadata) -> Self {
        Self(metadata.len(), metadata.modified().ok())
    }
}

/// A place for a file: its path from the root, and the folder that it ends in.
struct Spot {
    folder: File,
    path: Vec<u8>,
}

impl Tree {
    pub fn open(path: &Path, prefix: &Key) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let root = File::open(path)?;
        let own = make_folder(&root, OWN.as_bytes());
        let own = own.map_err(|error| io::Error::other(format!("{OWN}: {error}")))?;
        // Some network filesystems cannot lock a folder at all.
        if let Err(TryLockError::WouldBlock) = own.try_lock() {
            return Err(io::Error::other("another export or an import is using it"));
        }
        let was_marked = !matches!(open_folder(&own, DRAFTS.as_bytes()), Err(Errno::NOENT));
        let drafts = make_folder(&own, DRAFTS.as_bytes())?;
        for name in names_in(&drafts)? {
            unlinkat(&drafts, &name?[..], AtFlags::empty())?;
        }
        let drafts = Arc::new(drafts);
        Ok(Self {
            unfinished: Unfinished::begin(&own, &drafts, prefix, was_marked)?,
            spelling: Spelling::probe(&drafts)?,
            aside: format!("{OWN}/{ASIDE}/{}", now_micros()),
            root,
            own,
            drafts,
        })
    }

    /// A key's file, under its plain or its escaped name.
    pub fn find(&self, key: &Key) -> io::Result<Option<File>> {
        Ok(self.locate(key)?.map(|found| found.1))
    }

    /// Gives a draft its key's name. A file that is there is replaced if it is the `disposable` one,
    /// and otherwise set aside, in which case its new path is returned.
    pub fn place(
        &self,
        key: &Key,
        draft: &Draft,
        disposable: Option<Identity>,
        is_exported: &dyn Fn(&Key) -> bool,
    ) -> io::Result<Option<String>> {
        let fill = |spot: Spot| {
            renameat(&*self.drafts, draft.name(), &spot.folder, spot.name())?;
            self.spelling.learn(&spot.path);
            Ok::<(), Errno>(())
        };
        if let Some((spot, file)) = self.locate(key)? {
            let is_disposable = disposable == Some(Identity::of(&file.metadata()?));
            let aside = (!is_disposable).then(|| self.put_aside(key, &spot));
            let aside = aside.transpose()?;
            fill(spot)?;
            return Ok(aside);
        }
        if self.may_be_plain(key) {
            let mut spot = self.vacancy(key.name());
            if matches!(spot, Err(Errno::NOTDIR)) {
                self.make_way(key, is_exported)?;
                spot = self.vacancy(key.name());
            }
            if unless_unfit(spot.and_then(fill))?.is_some() {
                return Ok(None);
            }
        }
        fill(self.vacancy(&escaped(key))?)?;
        Ok(None)
    }

    /// Sets aside a key's file, if it has one, and returns its new path.
    pub fn remove(&self, key: &Key) -> io::Result<Option<String>> {
        let found = self.locate(key)?;
        found
            .map(|(spot, _)| self.put_aside(key, &spot))
            .transpose()
    }

    /// Syncs every file and name so far, at far less cost than one by one.
    pub fn sync(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(&self.own)?;
        #[cfg(not(target_os = "linux"))]
        rustix::fs::sync();
        Ok(())
    }

    /// Keeps a draft among the files that this run has set aside, and returns its path.
    pub fn keep_aside(&self, draft: &Draft, key: &Key) -> io::Result<String> {
        let (path, spot) = self.vacancy_aside(key)?;
        renameat(&*self.drafts, draft.name(), &spot.folder, spot.name())?;
        self.spelling.learn(&spot.path);
        Ok(path)
    }

    /// Records that this run is whole. Returns the prefixes that earlier runs have left unfinished.
    pub fn finish(&self) -> io::Result<&[Key]> {
        let others = self.unfinished.end(&self.own, &self.drafts)?;
        self.sync().map(|()| others)
    }

    fn may_be_plain(&self, key: &Key) -> bool {
        layout::is_plain(key) && self.spelling.keeps(key.name())
    }

    /// The plain name is tried first, so that a file which is being escaped just now is not missed.
    fn locate(&self, key: &Key) -> io::Result<Option<(Spot, File)>> {
        let plain = match self.may_be_plain(key) {
            true => unless_unfit(self.file(key.name()))?,
            false => None,
        };
        Ok(unless_unfit(self.file(&escaped(key)))?.or(plain))
    }

    /// Escapes an exported file whose name this key needs for a folder, as `a/b` does that of `a`.
    fn make_way(&self, key: &Key, is_exported: &dyn Fn(&Key) -> bool) -> io::Result<()> {
        for end in slashes(key.name()) {
            let parent = Key::public(&key.name()[..end]);
            if is_exported(&parent)
                && let Some((spot, _)) = unless_unfit(self.file(parent.name()))?
            {
                unless_unfit(self.shift(&spot, &escaped(&parent)))?;
            }
        }
        Ok(())
    }

    fn put_aside(&self, key: &Key, spot: &Spot) -> io::Result<String> {
        let (path, _) = self.vacancy_aside(key)?;
        self.shift(spot, path.as_bytes())?;
        Ok(path)
    }

    /// Several nodes' copies can each displace a key's file in one run, and a clock can repeat.
    fn vacancy_aside(&self, key: &Key) -> Result<(String, Spot), Errno> {
        for suffix in std::iter::once(String::new()).chain((2..100).map(|n| format!("-{n}"))) {
            let path = format!("{}{suffix}/{}", self.aside, layout::escape(key));
            match self.vacancy(path.as_bytes()) {
                Err(Errno::EXIST) => {}
                spot => return Ok((path, spot?)),
            }
        }
        Err(Errno::EXIST)
    }

    fn shift(&self, from: &Spot, to: &[u8]) -> Result<(), Errno> {
        let to = self.vacancy(to)?;
        renameat(&from.folder, from.name(), &to.folder, to.name())?;
        self.spelling.forget(&from.path);
        self.spelling.learn(&to.path);
        Ok(())
    }

    fn file(&self, path: &[u8]) -> Result<(Spot, File), Errno> {
        let spot = self.spot(path, false)?;
        if spot.occupant()? != FileType::RegularFile
            || !self.spelling.is_exact(&spot.folder, path)?
        {
            return Err(Errno::NOENT);
        }
        let flags = OPEN | OFlags::NONBLOCK;
        let file = openat(&spot.folder, spot.name(), flags, Mode::empty())?;
        Ok((spot, file.into()))
    }

    fn vacancy(&self, path: &[u8]) -> Result<Spot, Errno> {
        let spot = self.spot(path, true)?;
        match spot.occupant() {
            Err(Errno::NOENT) => Ok(spot),
            Err(error) => Err(error),
            Ok(_) => Err(Errno::EXIST),
        }
    }

    fn spot(&self, path: &[u8], make: bool) -> Result<Spot, Errno> {
        let mut folder = File::from(rustix::io::fcntl_dupfd_cloexec(&self.root, 0)?);
        for end in slashes(path) {
            let (path, name) = (&path[..end], last_segment(&path[..end]));
            folder = match open_folder(&folder, name) {
                Ok(_) if !self.spelling.is_exact(&folder, path)? => return Err(Errno::EXIST),
                Err(Errno::NOENT) if make => {
                    let made = make_folder(&folder, name)?;
                    self.spelling.learn(path);
                    made
                }
                opened => opened?,
            };
        }
        let path = path.to_vec();
        Ok(Spot { folder, path })
    }
}

impl Spot {
    fn name(&self) -> &[u8] {
        last_segment(&self.path)
    }

    fn occupant(&self) -> Result<FileType, Errno> {
        let stat = statat(&self.folder, self.name(), AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(FileType::from_raw_mode(stat.st_mode))
    }
}

/// `None` if the path is absent or taken, or is one that this filesystem cannot have.
fn unless_unfit<T>(result: Result<T, Errno>) -> io::Result<Option<T>> {
    const UNFIT: [Errno; 10] = [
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
        Err(error) if UNFIT.contains(&error) => Ok(None),
        result => Ok(Some(result?)),
    }
}

fn escaped(key: &Key) -> Vec<u8> {
    format!("{OWN}/{ESCAPED}/{}", layout::escape(key)).into()
}

fn slashes(path: &[u8]) -> impl Iterator<Item = usize> {
    (0..path.len()).filter(|&at| path[at] == b'/')
}

pub fn last_segment(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

fn open_folder(parent: &File, name: &[u8]) -> Result<File, Errno> {
    openat(parent, name, OPEN | OFlags::DIRECTORY, Mode::empty()).map(File::from)
}

fn make_folder(parent: &File, name: &[u8]) -> Result<File, Errno> {
    match mkdirat(parent, name, Mode::from_raw_mode(0o777)) {
        Ok(()) | Err(Errno::EXIST) => open_folder(parent, name),
        Err(error) => Err(error),
    }
}

pub fn names_in(folder: impl AsFd) -> Result<impl Iterator<Item = Result<Vec<u8>, Errno>>, Errno> {
    let names = Dir::read_from(folder)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
    Ok(names.filter(|name| !matches!(name.as_deref(), Ok(b"." | b".."))))
}
