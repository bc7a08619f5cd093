"""Signature version 4, for single requests and for the heads that wrk sends."""

import hmac
import time
from collections.abc import Callable, Mapping
from functools import cache
from hashlib import sha256
from urllib.parse import quote, urlencode

from .. import client, wrk
from ..stack import Stack
from ..wrk import Files, Load

# Made up, in the only form that Garage takes.
ACCESS_KEY, SECRET_KEY = "GK" + "0" * 23 + "1", "1" * 64
REGION = "us-east-1"
SIGNED_HEADERS = "host;x-amz-content-sha256;x-amz-date"
NO_BODY = sha256().hexdigest()
# As in lua/files.lua.
LABEL_BYTES, STARTS, FOLDERS = 12, 65_521, 256


Naming = Callable[[int], str]


def spread(number: int) -> str:
    return f"{number % FOLDERS}/{number}.jpg"


@cache
def _signing_key(scope: str) -> bytes:
    key = f"AWS4{SECRET_KEY}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key


def sign(
    port: int, method: str, path: str, query: Mapping[str, str], payload: str = NO_BODY
) -> tuple[str, dict[str, str]]:
    """The target and the headers. They hold for a quarter of an hour."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    host, scope = f"127.0.0.1:{port}", f"{now[:8]}/{REGION}/s3/aws4_request"
    encoded = urlencode(sorted(query.items()), quote_via=quote) if query else ""
    canonical = (
        f"{method}\n{path}\n{encoded}\nhost:{host}\nx-amz-content-sha256:{payload}\n"
        f"x-amz-date:{now}\n\n{SIGNED_HEADERS}\n{payload}"
    )
    message = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{sha256(canonical.encode()).hexdigest()}"
    signature = hmac.digest(_signing_key(scope), message.encode(), "sha256").hex()
    return f"{path}?{encoded}" if query else path, {
        "Host": host,
        "X-Amz-Content-Sha256": payload,
        "X-Amz-Date": now,
        "Authorization": f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, "
        f"SignedHeaders={SIGNED_HEADERS}, Signature={signature}",
    }


def call(
    port: int, method: str, path: str, query: Mapping[str, str] | None = None, body: bytes = b""
) -> bytes:
    target, headers = sign(port, method, path, query or {}, sha256(body).hexdigest())
    return client.call(port, method, target, body or None, headers)


def reads(stack: Stack, bucket: str, files: Files, order: str = "once") -> Load:
    load = Load(files, order, files.count if order == "once" else 0, signed=stack.folder / "reads")
    return _with_heads(stack, bucket, load, spread)


def uploads(stack: Stack, bucket: str, files: Files, key_of: Naming = spread) -> Load:
    """Each signature covers its body's SHA-256, as an SDK's does over plain HTTP."""
    heads = stack.folder / "uploads"
    load = Load(files, "once", files.count, upload_every=1, upload_from=files.first, signed=heads)
    return _with_heads(stack, bucket, load, key_of)


def _with_heads(stack: Stack, bucket: str, load: Load, key_of: Naming) -> Load:
    """Signs every request in advance, so that wrk takes no CPU from the servers to do it."""
    assert load.signed
    files, noise = load.files, memoryview(wrk.noise_file(stack).read_bytes())
    with load.signed.open("w", encoding="ascii", newline="") as heads:
        for number in range(files.first, files.first + files.count):
            method, payload, length = "GET", NO_BODY, ""
            if load.upload_every:
                digest = sha256(b"%0*d" % (LABEL_BYTES, number))
                digest.update(noise[number % STARTS :][: files.size - LABEL_BYTES])
                method, payload = "PUT", digest.hexdigest()
                length = f"Content-Length: {files.size}\r\n"
            target, headers = sign(stack.port, method, f"/{bucket}/{key_of(number)}", {}, payload)
            lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
            heads.write(f"{method} {target} HTTP/1.1\r\n{lines}{length}\r\n\0")
    return load
