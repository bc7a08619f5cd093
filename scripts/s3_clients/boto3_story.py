"""boto3 with its default settings. integration/tests/s3/clients runs this, with its environment."""

import hashlib
import io
import os
import random
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import boto3  # type: ignore[import-not-found]
from botocore.exceptions import ClientError  # type: ignore[import-not-found]

BUCKET = "boto3"
KEYS = ["a//b", "a/../b", "a/", "a/a/", " ü +%2F&<>\"'?#.txt", "line\r\nbreak", "k" * 1024]
MIB = 1 << 20
TLS = ssl.create_default_context(cafile=os.environ["AWS_CA_BUNDLE"])

s3: Any = boto3.client("s3")


@contextmanager
def refused(code: str) -> Iterator[None]:
    try:
        yield
    except ClientError as error:
        assert error.response["Error"]["Code"] == code, error.response
    else:
        raise AssertionError(f"expected {code}")


def fetch(
    method: str, url: str, body: bytes | None = None, headers: Mapping[str, str] | None = None
) -> tuple[int, Any, bytes]:
    """A request as a browser makes it, with no credentials."""
    request = Request(url, body, dict(headers or {}), method=method)
    try:
        with urlopen(request, timeout=30, context=TLS) as reply:
            return reply.status, reply.headers, reply.read()
    except HTTPError as error:
        return error.code, error.headers, error.read()


def read(key: str, **options: object) -> bytes:
    return bytes(s3.get_object(Bucket=BUCKET, Key=key, **options)["Body"].read())


def listed(operation: str, field: str, name: str, **options: object) -> list[str]:
    paginator = s3.get_paginator(operation)
    pages = paginator.paginate(Bucket=BUCKET, PaginationConfig={"PageSize": 2}, **options)
    return [entry[name] for page in pages for entry in page.get(field, [])]


def exact_keys() -> None:
    for key in KEYS:
        s3.put_object(Bucket=BUCKET, Key=key, Body=key.encode())
    for key in KEYS:
        assert read(key) == key.encode()
    assert listed("list_objects", "Contents", "Key") == sorted(KEYS)
    assert listed("list_objects_v2", "Contents", "Key") == sorted(KEYS)
    assert listed("list_object_versions", "Versions", "Key") == sorted(KEYS)
    folders = listed("list_objects_v2", "CommonPrefixes", "Prefix", Prefix="a/", Delimiter="/")
    assert folders == ["a/../", "a//", "a/a/"], folders
    done = s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": key} for key in KEYS]})
    assert [entry["Key"] for entry in done["Deleted"]] == KEYS, done
    assert listed("list_objects_v2", "Contents", "Key") == []


def checksums_and_headers() -> None:
    sent: list[Any] = []
    s3.meta.events.register("before-send.s3.PutObject", lambda request, **_: sent.append(request))
    body, place = random.randbytes(100_000), {"Bucket": BUCKET, "Key": "photo"}
    stored = {"CacheControl": "max-age=60", "ContentType": "image/png", "Metadata": {"a": "b c"}}
    put = s3.put_object(**place, **stored, Body=body, Tagging="k=v")
    # This is the framing that broke other stores, so the test must be sure that it was used.
    is_tls = s3.meta.endpoint_url.startswith("https:")
    assert ("X-Amz-Trailer" in sent[0].headers) == is_tls, sent[0].headers
    assert put["ETag"] == f'"{hashlib.md5(body).hexdigest()}"'

    s3.copy_object(Bucket=BUCKET, Key="copy", CopySource=place)
    for key in ("photo", "copy"):
        got = s3.get_object(Bucket=BUCKET, Key=key)
        assert got["Body"].read() == body and "ContentEncoding" not in got
        assert {name: got[name] for name in stored} == stored
        assert (got["ETag"], got["ChecksumCRC32"]) == (put["ETag"], put["ChecksumCRC32"])
        assert s3.get_object_tagging(Bucket=BUCKET, Key=key)["TagSet"][0]["Value"] == "v"
    assert read("photo", Range="bytes=5-9", IfMatch=put["ETag"]) == body[5:10]

    with refused("BadDigest"):
        s3.put_object(**place, Body=b"other", ChecksumCRC32="AAAAAQ==")
    with refused("PreconditionFailed"):
        s3.put_object(**place, Body=b"other", IfNoneMatch="*")
    with refused("NotImplemented"):
        s3.put_object(**place, Body=b"other", ServerSideEncryption="AES256")
    assert read("photo") == body
    s3.put_object(**place, Body=b"", ChecksumAlgorithm="SHA256")
    assert read("photo") == b""


def managed_transfers() -> None:
    body = random.randbytes(9 * MIB)
    s3.upload_fileobj(io.BytesIO(body), BUCKET, "large")
    s3.copy({"Bucket": BUCKET, "Key": "large"}, BUCKET, "large copy")
    digests = b"".join(hashlib.md5(it).digest() for it in (body[: 8 * MIB], body[8 * MIB :]))
    for key in ("large", "large copy"):
        etag = s3.head_object(Bucket=BUCKET, Key=key)["ETag"]
        assert etag == f'"{hashlib.md5(digests).hexdigest()}-2"'
        s3.download_fileobj(BUCKET, key, back := io.BytesIO())
        assert back.getvalue() == body
    assert read("large") == body
    assert read("large", PartNumber=2) == body[8 * MIB :]
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=BUCKET)


def presigned_urls() -> None:
    place = {"Bucket": BUCKET, "Key": "shared ü+.txt"}
    url = s3.generate_presigned_url("put_object", {**place, "ContentType": "text/plain"})
    assert fetch("PUT", url, b"hello", {"Content-Type": "text/html"})[0] == 403
    assert fetch("PUT", url, b"hello", {"Content-Type": "text/plain"})[0] == 200
    disposition = 'attachment; filename="a b.txt"'
    options = {**place, "ResponseContentDisposition": disposition}
    url = s3.generate_presigned_url("get_object", options)
    status, headers, body = fetch("GET", url)
    assert (status, headers["Content-Disposition"], body) == (200, disposition, b"hello")

    unsigned = url.partition("?")[0]
    for acl, status in (("public-read", 200), ("private", 403)):
        s3.put_object_acl(**place, ACL=acl)
        assert fetch("GET", unsigned)[0] == status


def browser_form() -> None:
    limit = [["content-length-range", 1, 5]]
    form = s3.generate_presigned_post(BUCKET, "up/${filename}", Conditions=limit)

    def post(content: str) -> int:
        parts = [f'name="{name}"\r\n\r\n{value}' for name, value in form["fields"].items()]
        parts.append(f'name="file"; filename="a.txt"\r\n\r\n{content}')
        body = "".join(f"--b\r\nContent-Disposition: form-data; {it}\r\n" for it in parts)
        headers = {"Content-Type": "multipart/form-data; boundary=b"}
        return fetch("POST", form["url"], f"{body}--b--\r\n".encode(), headers)[0]

    assert (post("hello"), post("too long")) == (204, 400)
    assert read("up/a.txt") == b"hello"


def main() -> None:
    s3.create_bucket(Bucket=BUCKET)
    exact_keys()
    checksums_and_headers()
    managed_transfers()
    presigned_urls()
    browser_form()
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=BUCKET)
    boto3.resource("s3").Bucket(BUCKET).objects.all().delete()
    s3.delete_bucket(Bucket=BUCKET)
    assert s3.list_buckets()["Buckets"] == []


if __name__ == "__main__":
    main()
