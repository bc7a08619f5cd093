"""libvips in this process, as a peer and as the judge of how close a result is to a full resize."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_size_t, c_void_p

from .run import VoidRunError

LIBRARY = "libvips.so.42"


class Vips:
    def __init__(self) -> None:
        try:
            self._library = ctypes.CDLL(LIBRARY)
        except OSError as error:
            raise VoidRunError(f"{error}: run `scripts/setup.sh bench`") from error
        self._library.vips_init(b"bench")
        self._library.vips_cache_set_max(0)
        # One picture a core, side by side, is quicker than splitting each among the cores.
        self._library.vips_concurrency_set(1)
        self._library.vips_image_write_to_memory.restype = c_void_p

    def thumbnail(self, photo: bytes, side: int, quality: int) -> bytes:
        """Fitted into a square, with no metadata, as Thumbring's is."""
        data, length = c_void_p(), c_size_t()
        with self._image("thumbnail_buffer", [photo, c_size_t(len(photo))], side) as small:
            options = [b"Q", quality, b"strip", 1, b"optimize_coding", 1]
            self._call("jpegsave_buffer", small, byref(data), byref(length), *options)
        return self._take(data, length)

    def similarity(self, photo: bytes, result: bytes) -> float:
        """PSNR in dB against a Lanczos resize of every pixel of the photo to the result's size."""
        with self._load(photo) as whole, self._load(result) as small:
            across, down = (
                measure(small) / measure(whole)
                for measure in (
                    self._library.vips_image_get_width,
                    self._library.vips_image_get_height,
                )
            )
            options = [c_double(across), b"vscale", c_double(down), b"gap", c_double(0)]
            with self._image("resize", [whole], *options) as exact:
                wanted, found = self._pixels(exact), self._pixels(small)
        if len(wanted) != len(found):
            raise VoidRunError("a result has other channels than its photo")
        error = math.dist(tuple(wanted), tuple(found)) / math.sqrt(len(found))
        return 20 * math.log10(255 / error)

    @contextmanager
    def _load(self, jpeg: bytes) -> Iterator[c_void_p]:
        with self._image("jpegload_buffer", [jpeg, c_size_t(len(jpeg))]) as image:
            yield image

    @contextmanager
    def _image(self, name: str, inputs: list[object], *rest: object) -> Iterator[c_void_p]:
        image = c_void_p()
        self._call(name, *inputs, byref(image), *rest)
        try:
            yield image
        finally:
            self._library.g_object_unref(image)

    def _call(self, name: str, *arguments: object) -> None:
        if getattr(self._library, f"vips_{name}")(*arguments, None):
            raise VoidRunError(f"libvips failed in {name}")

    def _pixels(self, image: c_void_p) -> bytes:
        length = c_size_t()
        data = self._library.vips_image_write_to_memory(image, byref(length))
        return self._take(c_void_p(data), length)

    def _take(self, data: c_void_p, length: c_size_t) -> bytes:
        copy = ctypes.string_at(data, length.value)
        self._library.g_free(data)
        return copy
