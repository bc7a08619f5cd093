//! Clearing up at a start, after a crash or a power cut.
//!
//! Ext4 with no journal reuses an inode at once, while a folder on the disk may still give that inode
//! its old name. After a power cut, `fsck` can therefore turn a new folder into a file, or move the
//! folder to a draft's name.

use std::io;
use std::path::{Path, PathBuf};

use crate::ballast::Ballast;
use crate::directory::{DRAFTS, FILES, QUARANTINE, name_in_quarantine};
use crate::disk::{Disk, FileKind};
use crate::error::Error;

/// Empties `tmp/`. A folder that has a draft's name goes to quarantine.
pub(crate) fn clear_drafts(disk: &dyn Disk, root: &Path) -> io::Result<()> {
    let drafts = root.join(DRAFTS);
    for entry in disk.read_dir(&drafts)? {
        let path = drafts.join(entry.name);
        match entry.kind {
            FileKind::Folder => disk.rename(&path, &in_quarantine(root, "folder"))?,
            _ => disk.remove_file(&path)?,
        }
    }
    Ok(())
}

/// Moves to quarantine each plain file that is where a hashed folder belongs. Such a file would keep
/// the store from listing that folder or writing to it.
pub(crate) fn clear_folders(
    disk: &dyn Disk,
    root: &Path,
    depth: u8,
    ballast: &Ballast,
) -> Result<(), Error> {
    for_each_misplaced(disk, &root.join(FILES), depth, &|path, name| {
        tracing::warn!("moving {} to quarantine: it is no folder", path.display());
        let aside = in_quarantine(root, name);
        ballast.make_room_for(|| Ok(disk.rename(path, &aside)?))
    })
}

fn for_each_misplaced(
    disk: &dyn Disk,
    folder: &Path,
    levels: u8,
    action: &impl Fn(&Path, &str) -> Result<(), Error>,
) -> Result<(), Error> {
    for entry in disk.read_dir(folder)? {
        let (name, path) = (entry.name.to_string_lossy(), folder.join(&entry.name));
        if name.len() != 2 || !name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            continue;
        }
        match entry.kind {
            FileKind::File => action(&path, &name)?,
            FileKind::Folder if levels > 1 => for_each_misplaced(disk, &path, levels - 1, action)?,
            _ => {}
        }
    }
    Ok(())
}

fn in_quarantine(root: &Path, name: &str) -> PathBuf {
    root.join(QUARANTINE).join(name_in_quarantine(name))
}
