"""ImageMagick's `convert`, run in this process so that it pays for no start-up."""

import ctypes
import os
from collections.abc import Sequence
from ctypes import c_char_p, c_void_p
from pathlib import Path

from .run import VoidRunError

LIBRARY = "libMagickWand-[67].Q16*.so.*"


class Magick:
    def __init__(self) -> None:
        found = sorted(
            path
            for folder in ("lib/*", "lib64")
            for path in Path("/usr").glob(f"{folder}/{LIBRARY}")
        )
        if not found:
            raise VoidRunError("ImageMagick is missing: run `scripts/setup.sh bench`")
        # One card a core, side by side, is quicker than splitting each among the cores.
        os.environ["MAGICK_THREAD_LIMIT"] = "1"
        self._library = ctypes.CDLL(str(found[0]))
        self._library.MagickWandGenesis()
        self._library.AcquireImageInfo.restype = c_void_p
        self._library.AcquireExceptionInfo.restype = c_void_p

    def convert(self, words: Sequence[str]) -> None:
        arguments = (c_char_p * (1 + len(words)))(b"convert", *map(str.encode, words))
        settings = c_void_p(self._library.AcquireImageInfo())
        problem = c_void_p(self._library.AcquireExceptionInfo())
        done = self._library.ConvertImageCommand(settings, len(arguments), arguments, None, problem)
        self._library.CatchException(problem)
        self._library.DestroyExceptionInfo(problem)
        self._library.DestroyImageInfo(settings)
        if not done:
            raise VoidRunError(f"ImageMagick failed at {' '.join(words)}")
