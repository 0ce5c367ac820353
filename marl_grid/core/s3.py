"""Objects in S3-style storage, and the lease that keeps a second command from writing the same prefix."""

from __future__ import annotations

import json
import os
import re
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from marl_grid.core.errors import InputError, WriteError
from marl_grid.core.locks import LOCK

_LOCK_VERSION = 1
_BEAT_SECONDS, _SILENT_BEATS = 3.0, 4
_ATTEMPTS = 4
_MULTIPART_BYTES = 64 * 2**20


class RefusedError(OSError):
    """The store has answered, and trying again would not change its answer."""


def is_url(place: str | os.PathLike[str]) -> bool:
    """Whether a place is an address such as `s3://BUCKET/PREFIX`, and not a path."""
    if isinstance(place, os.PathLike) and os.fspath(place).startswith(("s3:/", "s3:\\")):
        raise InputError("give an s3:// address as a string, not as a path")
    return bool(re.match(r"\w{2,}://", os.fspath(place)))


class Bucket:
    """The objects under one prefix, by their names below it. The name `""` is the object at the address itself.

    Nothing is asked of the bucket as a whole, so keys that are limited to the prefix will do. A failure raises
    `OSError`, which `reaching` turns into a message for the user.
    """

    def __init__(self, url: str, error: type[InputError] = WriteError) -> None:
        scheme, _, root = url.rstrip("/").partition("://")
        if scheme != "s3" or "/" not in root or not is_plain(root):
            raise error(f"give a path or s3://BUCKET/PREFIX, not {url!r:.200}")
        self.url, self._error = f"s3://{root}", error
        self._bucket, _, self._prefix = root.partition("/")
        self._owner = uuid.uuid4().hex
        self._written: dict[str, str] = {}
        """The ETag of each object that was uploaded from here."""
        self._hint = "Check AWS_ENDPOINT_URL, AWS_REGION, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        with self.reaching(), self._asking():
            self._client = self._connect()

    def _connect(self) -> Any:
        """Keys, region and endpoint are found as AWS's tools find them: in its variables, then in `~/.aws`."""
        # Without this, AWS's library asks the instance metadata address for keys and a region, on any machine.
        if os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() != "false":
            os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        import boto3
        import botocore.config
        import botocore.session

        settings = botocore.session.get_session()
        if anonymous := settings.get_credentials() is None:
            self._hint = (
                "No keys were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or for an EC2 "
                "instance's role AWS_EC2_METADATA_DISABLED=false."
            )
        config = botocore.config.Config(
            region_name=os.environ.get("AWS_REGION") or settings.get_config_variable("region") or "us-east-1",
            signature_version=botocore.UNSIGNED if anonymous else None,
            connect_timeout=4,
            read_timeout=8,
            retries={
                "mode": "standard",
                "total_max_attempts": settings.get_config_variable("max_attempts") or _ATTEMPTS,
            },
            request_checksum_calculation="when_required",  # Many stores other than Amazon's refuse the optional ones.
            response_checksum_validation="when_required",
        )
        return boto3.Session(botocore_session=settings).client("s3", config=config)

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Report a failure of the store in this block as bad input."""
        try:
            yield
        except OSError as error:
            raise self._error(f"cannot use {self.url}: {str(error).rstrip('.')}. {self._hint}") from None

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Raise the library's errors as the kinds of `OSError`."""
        from boto3.exceptions import Boto3Error
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.parsers import ResponseParserError

        try:
            yield
        except ClientError as error:
            status, said = error.response["ResponseMetadata"]["HTTPStatusCode"], error.response.get("Error", {})
            if said.get("Code") == "NoSuchBucket":
                raise RefusedError(f"there is no bucket {self._bucket}") from None
            lasting = status < 500 and status not in (408, 429) and said.get("Code") != "RequestTimeout"
            kind = FileNotFoundError if status == 404 else RefusedError if lasting else OSError
            raise kind(f"{said.get('Code') or status}: {said.get('Message') or 'no reason is given'}") from None
        except (BotoCoreError, Boto3Error, ResponseParserError, ValueError) as error:
            raise OSError(" ".join(str(error).split())[:300]) from None

    def _at(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": f"{self._prefix}/{name}" if name else self._prefix}

    def etags(self) -> dict[str, str]:
        """The ETag of each object under the prefix, at any depth. It changes when the object does."""
        with self._asking():
            pages = self._client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=f"{self._prefix}/"
            )
            found = [entry for page in pages for entry in page.get("Contents", ())]
        named = {entry["Key"][len(self._prefix) + 1 :]: entry.get("ETag", "") for entry in found}
        return {name: etag for name, etag in named.items() if is_plain(name)}

    def names(self, recursive: bool = False) -> set[str]:
        """What is under the prefix: its files and folders, or else all files at any depth."""
        return {name if recursive else name.partition("/")[0] for name in self.etags()}

    def has(self, name: str) -> bool:
        """Whether there is an object of exactly this name."""
        key = self._at(name)["Key"]
        with self._asking():
            first = self._client.list_objects_v2(Bucket=self._bucket, Prefix=key, MaxKeys=1).get("Contents", ())
        return any(entry["Key"] == key for entry in first)

    def read(self, name: str) -> bytes | None:
        """An object's content, or None if there is none."""
        try:
            with self._asking():
                return self._client.get_object(**self._at(name))["Body"].read()
        except FileNotFoundError:
            return None
        except RefusedError:
            if self.has(name):  # Amazon denies a missing object to keys that may not list the whole bucket.
                raise
            return None

    def write(self, name: str, data: bytes) -> None:
        """Write an object. It appears whole or not at all."""
        with self._asking():
            self._written[name] = self._client.put_object(**self._at(name), Body=data).get("ETag", "")

    def upload(self, name: str, file: Path) -> None:
        """Write a file. A large one goes in parts, which are discarded if one of them fails."""
        if file.stat().st_size < _MULTIPART_BYTES:
            self.write(name, file.read_bytes())
            return
        self._written.pop(name, None)
        with self._asking(), file.open("rb") as content:
            self._client.upload_fileobj(content, **self._at(name))

    def discard_unfinished(self) -> None:
        """Abort the uploads in parts that a killed command left, if the keys allow it. A store charges for them."""
        with suppress(OSError), self._asking():
            left = self._client.list_multipart_uploads(Bucket=self._bucket, Prefix=f"{self._prefix}/")
            for upload in left.get("Uploads", ()):
                self._client.abort_multipart_upload(Bucket=self._bucket, Key=upload["Key"], UploadId=upload["UploadId"])

    def delete(self, name: str) -> None:
        self._written.pop(name, None)
        with suppress(FileNotFoundError), self._asking():
            self._client.delete_object(**self._at(name))

    @contextmanager
    def leased(self) -> Iterator[None]:
        """Hold the prefix by rewriting its lock. A lock that has stopped changing is a killed command's."""
        with self.reaching():
            seen = self.read(LOCK)
            for _ in range(_SILENT_BEATS if seen else 0):
                time.sleep(_BEAT_SECONDS)
                if self.read(LOCK) not in (seen, None):
                    raise WriteError(f"{self.url} is being written by another command")
            self._renew()
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(_BEAT_SECONDS):
                with suppress(OSError):
                    if self.held():
                        self._renew()

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            with suppress(OSError):
                if self.held():
                    self.delete(LOCK)

    def _renew(self) -> None:
        self.write(LOCK, json.dumps({"version": _LOCK_VERSION, "owner": self._owner, "time": time.time()}).encode())

    def held(self) -> bool:
        """Whether the prefix is still this object's to write.

        A missing lock may merely have been deleted. If an upload has been replaced too, another command has taken over.
        """
        if lock := self.read(LOCK):
            return self._owner.encode() in lock
        ours = {name: etag for name, etag in self._written.copy().items() if etag and name != LOCK}
        return all(ours.get(name, etag).strip('"') == etag.strip('"') for name, etag in self.etags().items())


def is_plain(name: str) -> bool:
    """Whether an object's name is also a path that stays inside its folder."""
    return not ({"", ".", ".."} & set(name.split("/")) or set(name) & set("\0\\:" if os.name == "nt" else "\0"))
