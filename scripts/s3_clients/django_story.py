"""django-storages with its default settings. integration/tests/s3/clients runs this."""

import os
import random
import ssl
from urllib.request import urlopen

from django.conf import settings  # type: ignore[import-not-found]
from django.core.files.base import ContentFile  # type: ignore[import-not-found]
from storages.backends.s3 import S3Storage  # type: ignore[import-not-found]


def main() -> None:
    settings.configure(USE_TZ=True)
    storage = S3Storage(bucket_name="media", endpoint_url=os.environ["AWS_ENDPOINT_URL"])
    picture = random.randbytes(20_000)
    name = storage.save("avatars/ü a+b.png", ContentFile(picture))
    assert storage.exists(name) and storage.size(name) == len(picture)
    assert storage.get_modified_time(name).year >= 2020

    tls = ssl.create_default_context(cafile=os.environ["AWS_CA_BUNDLE"])
    with urlopen(storage.url(name), timeout=30, context=tls) as reply:
        assert (reply.headers["Content-Type"], reply.read()) == ("image/png", picture)

    # A file that is open for writing goes up in parts.
    video = random.randbytes(6 << 20)
    with storage.open("video.mp4", "wb") as file:
        file.write(video)
        file.write(b"end")
    with storage.open("video.mp4") as file:
        assert file.read() == video + b"end"

    assert storage.listdir("") == (["avatars"], ["video.mp4"])
    storage.delete(name)
    assert not storage.exists(name) and storage.listdir("") == ([], ["video.mp4"])


if __name__ == "__main__":
    main()
