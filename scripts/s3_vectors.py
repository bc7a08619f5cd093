"""Prints the requests in crates/s3/tests/s3/botocore.json, as boto3 would send them.

It needs `pip install boto3[crt]`. Each request is caught just before it would leave, so nothing
is sent.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import boto3  # type: ignore[import-not-found]
import botocore.config  # type: ignore[import-not-found]

KEY = "a//b/../ü +%&=?#~*'(.txt"
BODY = "The quick brown fox"
OBJECT = {"Bucket": "photos", "Key": KEY}
UPLOAD = {**OBJECT, "UploadId": "an/id+=="}
ATTRIBUTES = {
    "ACL": "public-read",
    "ContentType": "text/plain;  charset=utf-8",
    "Metadata": {"a": "two  spaces", "a-b": "", "B": "x"},
    "Tagging": "k=a%20b&empty",
}
CALLS: list[tuple[str, dict[str, Any]]] = [
    ("list_buckets", {}),
    ("create_bucket", {"Bucket": "photos"}),
    ("get_bucket_acl", {"Bucket": "photos"}),
    ("list_objects_v2", {"Bucket": "photos", "Prefix": KEY, "Delimiter": "", "MaxKeys": 5}),
    ("put_object", {**OBJECT, **ATTRIBUTES, "Body": BODY}),
    ("get_object", {**OBJECT, "ResponseContentDisposition": 'inline; filename="a b+ü"'}),
    ("copy_object", {"Bucket": "photos", "Key": "copy", "CopySource": OBJECT}),
    ("upload_part", {**UPLOAD, "PartNumber": 7, "Body": BODY, "ChecksumAlgorithm": "SHA256"}),
    ("delete_objects", {"Bucket": "photos", "Delete": {"Objects": [{"Key": KEY}]}}),
]


class CaughtError(Exception):
    """Stops a request."""


def client(version: str, scheme: str, style: str) -> Any:
    return boto3.client(
        "s3",
        endpoint_url=f"{scheme}://s3.localhost:8333",
        region_name="any-region",
        aws_access_key_id="main",
        aws_secret_access_key="made/up+secret",
        config=botocore.config.Config(
            signature_version=version,
            s3={"addressing_style": style},
            retries={"total_max_attempts": 1},
        ),
    )


def text(value: Any) -> str:
    value = value.read() if hasattr(value, "read") else value or ""
    return value.decode() if isinstance(value, bytes) else str(value)


def caught(s3: Any, calls: list[tuple[str, dict[str, Any]]]) -> list[dict[str, object]]:
    requests: list[dict[str, object]] = []

    def catch(request: Any, event_name: str, **_: object) -> None:
        operation = event_name.rpartition(".")[2]
        headers = {name: text(value) for name, value in request.headers.items()}
        del headers["User-Agent"]
        head = {"method": request.method, "url": request.url, "headers": headers}
        requests.append({"operation": operation, **head, "body": text(request.body)})
        raise CaughtError

    s3.meta.events.register("before-send.s3", catch)
    for name, arguments in calls:
        with suppress(CaughtError):
            getattr(s3, name)(**arguments)
    return requests


def presigned(s3: Any) -> Iterator[dict[str, object]]:
    url = s3.generate_presigned_url("get_object", {**OBJECT, "ResponseContentType": "a/b; c=d"})
    yield {"operation": "GetObject", "method": "GET", "url": url, "headers": {}, "body": ""}
    url = s3.generate_presigned_url("put_object", {**OBJECT, "ACL": "public-read"})
    headers = {"x-amz-acl": "public-read"}
    yield {"operation": "PutObject", "method": "PUT", "url": url, "headers": headers, "body": BODY}


def form(s3: Any) -> object:
    fields = {"acl": "public-read", "Content-Type": "image/png", "success_action_status": "201"}
    conditions = [
        {"acl": "public-read"},
        {"success_action_status": "201"},
        ["starts-with", "$Content-Type", "image/"],
        ["content-length-range", 2, 10],
    ]
    return s3.generate_presigned_post("photos", "up/${filename}", fields, conditions)["fields"]


def main() -> None:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = os.devnull
    requests, forms = [], []
    for version in ("s3v4", "s3"):
        for scheme, style in (("http", "path"), ("https", "virtual")):
            requests += caught(client(version, scheme, style), CALLS)
            requests += presigned(client(version, scheme, style))
        forms.append(form(client(version, "http", "path")))
    for algorithm in ("CRC32C", "CRC64NVME", "SHA1"):
        arguments = {**OBJECT, "Body": BODY, "ChecksumAlgorithm": algorithm}
        requests += caught(client("s3v4", "https", "path"), [("put_object", arguments)])

    def lines(items: list[Any]) -> str:
        return "[\n" + ",\n".join(json.dumps(item, ensure_ascii=False) for item in items) + "\n]"

    print(f'{{"time": {int(time.time())}, "forms": {lines(forms)}, "requests": {lines(requests)}}}')


if __name__ == "__main__":
    main()
