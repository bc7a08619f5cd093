"""Single requests to servers on loopback, and one large file streamed up and down."""

import random
import socket
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException, HTTPResponse

from .run import MIB, VoidRunError
from .stack import Stack

Body = bytes | Iterable[bytes] | None


@contextmanager
def exchange(
    port: int, method: str, path: str, body: Body, headers: Mapping[str, str], timeout: float
) -> Iterator[HTTPResponse]:
    try:
        with closing(HTTPConnection("127.0.0.1", port, timeout=timeout)) as connection:
            connection.request(method, path, body, headers)
            reply = connection.getresponse()
            if reply.status >= 300:
                reason = reply.read(200).decode(errors="replace").strip()
                raise VoidRunError(f"{method} {path} gave {reply.status}: {reason}")
            yield reply
    except (OSError, HTTPException) as error:
        raise VoidRunError(f"{method} {path} failed: {error!r}") from error


def call(
    port: int,
    method: str,
    path: str,
    body: Body = None,
    headers: Mapping[str, str] | None = None,
    timeout: float = 120,
) -> bytes:
    """The body of a successful reply. Anything else voids the run."""
    with exchange(port, method, path, body, headers or {}, timeout) as reply:
        return reply.read()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def send_large_file_up_and_down(stack: Stack, mebibytes: int) -> None:
    path = "/large.bin"
    headers = {**stack.upload_headers, "Content-Length": str(mebibytes * MIB)}
    call(stack.port, "PUT", path, _large_file(mebibytes), headers)
    with exchange(stack.port, "GET", path, None, {}, timeout=120) as reply:
        if any(reply.read(MIB) != part for part in _large_file(mebibytes)) or reply.read(1):
            raise VoidRunError(f"{stack.name} returned wrong bytes for the large file")


def _large_file(mebibytes: int) -> Iterator[bytes]:
    noise = random.Random(0).randbytes(MIB - 8)
    return (part.to_bytes(8) + noise for part in range(mebibytes))
