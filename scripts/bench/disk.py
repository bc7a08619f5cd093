"""Finds the benchmark's files in a stack's folder, and drops them from the page cache."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from .stack import Stack
from .wrk import Files

# NGINX names a file as it was uploaded, and a node ends its name with that.
NUMBER = re.compile(r"(?:^|-)(\d+)\.jpg$")


def copies_of(stack: Stack, files: Files) -> dict[int, list[Path]]:
    """Every stored copy, by file number."""
    wanted = range(files.first, files.first + files.count)
    copies: dict[int, list[Path]] = {number: [] for number in wanted}
    for folder, _, names in os.walk(stack.folder):
        for name in names:
            if (found := NUMBER.search(name)) and int(found[1]) in wanted:
                copies[int(found[1])].append(Path(folder, name))
    return copies


def evict(paths: Iterable[Path]) -> None:
    """The disk must have been flushed, because dirty pages stay."""
    for path in paths:
        with path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
