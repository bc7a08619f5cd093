"""What a folder takes on the disk, and dropping it from the page cache."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def usage(folder: Path) -> int:
    """The bytes of the blocks that are allocated to it and to everything in it."""
    total = 0
    for path in _everything_in(folder):
        # A running server may remove a file at any moment.
        with suppress(FileNotFoundError):
            total += path.lstat().st_blocks * 512
    return total


def evict(folder: Path) -> None:
    """The disk must have been flushed, because dirty pages stay."""
    for path in filter(Path.is_file, _everything_in(folder)):
        with suppress(FileNotFoundError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _everything_in(folder: Path) -> Iterator[Path]:
    for parent, _, names in os.walk(folder):
        yield Path(parent)
        yield from (Path(parent, name) for name in names)
