//! Disks whose writes can be made to fail, and whose power can be cut.
//!
//! Each disk is a loop image, and the images lie in an ext4 filesystem on a further loop image: the
//! rack. The rack's page cache plays the disks' write caches, since a loop device turns a flush into
//! an `fsync` of its image. Shutting the rack down therefore drops every write that was not flushed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use tempfile::TempDir;
use thumbring_integration::PATIENCE;

/// The images are sparse. XFS needs at least 300 MB.
const DISK_BYTES: u64 = 1 << 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Filesystem {
    Ext4,
    Ext4WithoutJournal,
    Xfs,
}

/// Dropping it unmounts everything, so whatever uses the disks must end first.
pub struct Rack {
    filesystem: Filesystem,
    disks: Vec<String>,
    /// In the order of mounting.
    mounted: Vec<PathBuf>,
    /// What `e2fsck` said at the last boot.
    last_check: String,
    folder: TempDir,
}

impl Rack {
    pub fn new(filesystem: Filesystem, disks: &[&str]) -> Self {
        assert!(
            rustix::process::geteuid().is_root(),
            "mounting loop images needs root: run `make test-power-cut`"
        );
        let mut rack = Self {
            filesystem,
            disks: disks.iter().map(ToString::to_string).collect(),
            mounted: Vec::new(),
            last_check: String::new(),
            folder: TempDir::new().expect("a folder"),
        };
        let bytes = DISK_BYTES * (disks.len() as u64 + 1);
        format(&rack.path("rack.img"), bytes, Filesystem::Ext4);
        rack.mount(&rack.path("rack.img"), "rack");
        for disk in disks {
            format(&rack.image(disk), DISK_BYTES, filesystem);
            rack.mount(&rack.image(disk), disk);
        }
        rack
    }

    /// Where a disk is mounted.
    pub fn path(&self, disk: &str) -> PathBuf {
        self.folder.path().join(disk)
    }

    /// Makes each write to a disk fail, or work again. Reads always work.
    pub fn fail_writes(&self, disk: &str, failing: bool) {
        // Ext4 refuses writes to an immutable file even from those who already have it open.
        let image = File::open(self.image(disk)).expect("open the image");
        let mut flags = ioctl_getflags(&image).expect("read the image's flags");
        flags.set(IFlags::IMMUTABLE, failing);
        ioctl_setflags(&image, flags).expect("set the image's flags");
        image.sync_all().expect("make the flags outlast a cut");
    }

    /// From now on nothing reaches any disk, and what they had not flushed is gone.
    pub fn cut_power(&self) {
        run(&["xfs_io", "-x", "-c", "shutdown"], &self.path("rack"));
    }

    /// Checks and mounts the disks as a boot would. XFS mends itself as it is mounted.
    pub fn boot(&mut self) {
        self.unmount_all().expect("unmount the disks");
        self.last_check.clear();
        self.mount(&self.path("rack.img"), "rack");
        for disk in self.disks.clone() {
            if self.filesystem != Filesystem::Xfs {
                let checked = output(&["e2fsck", "-y"], &self.image(&disk));
                // 1 and 2 mean that it mended something.
                assert!(matches!(checked.status.code(), Some(0..=2)), "{checked:?}");
                self.last_check += &String::from_utf8_lossy(&checked.stdout);
            }
            self.mount(&self.image(&disk), &disk);
        }
    }

    fn image(&self, disk: &str) -> PathBuf {
        self.path("rack").join(format!("{disk}.img"))
    }

    /// A loop device that `mount` has set up is freed with its mount.
    fn mount(&mut self, image: &Path, name: &str) {
        let point = self.path(name);
        fs::create_dir_all(&point).expect("make the mount point");
        run(&["mount", "-o", "loop", &image.to_string_lossy()], &point);
        self.mounted.push(point);
    }

    /// The rack stays busy for a moment, until the kernel has freed the disks' loop devices.
    fn unmount_all(&mut self) -> Result<(), Output> {
        let deadline = Instant::now() + PATIENCE;
        while let Some(point) = self.mounted.last() {
            match output(&["umount"], point) {
                unmounted if unmounted.status.success() => drop(self.mounted.pop()),
                refused if Instant::now() > deadline => return Err(refused),
                _ => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        Ok(())
    }
}

impl Drop for Rack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- e2fsck ----\n{}", self.last_check);
        }
        if let Err(refused) = self.unmount_all() {
            eprintln!("cannot unmount {:?}: {refused:?}", self.mounted);
        }
    }
}

/// Whether the kernel has XFS, built in or as a module.
pub fn has_xfs() -> bool {
    let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
    let load = || Command::new("modprobe").arg("xfs").output();
    known.contains("\txfs\n") || load().is_ok_and(|loaded| loaded.status.success())
}

fn format(image: &Path, bytes: u64, filesystem: Filesystem) {
    let file = File::create_new(image).expect("create the image");
    file.set_len(bytes).expect("size the image");
    // An inode table that is zeroed in the background would add writes of its own.
    let ext4 = ["mkfs.ext4", "-q", "-E", "lazy_itable_init=0", "-O"];
    match filesystem {
        Filesystem::Ext4 => run(&[&ext4[..], &["has_journal"]].concat(), image),
        Filesystem::Ext4WithoutJournal => run(&[&ext4[..], &["^has_journal"]].concat(), image),
        Filesystem::Xfs => run(&["mkfs.xfs", "-q"], image),
    }
}

fn run(command: &[&str], path: &Path) {
    let ran = output(command, path);
    assert!(ran.status.success(), "{command:?} {path:?}: {ran:?}");
}

fn output(command: &[&str], path: &Path) -> Output {
    let ran = Command::new(command[0])
        .args(&command[1..])
        .arg(path)
        .output();
    ran.unwrap_or_else(|error| {
        panic!("cannot run {command:?}; `scripts/setup.sh power-cut` installs it: {error}")
    })
}
