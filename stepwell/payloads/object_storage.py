"""Object storage: a folder or an S3 bucket."""

import os
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from stepwell.errors import Outage, SetupError, import_extra
from stepwell.payloads.aws import Aws
from stepwell.timing.blocking import run_blocking

Result = TypeVar("Result")

_NO_CREDENTIALS = "AWS credentials are not available"


class ObjectStorage:
    """A folder, or a prefix in an S3 bucket, that holds large payloads and archives.

    Its methods raise `Outage` for a failure that may pass, and `SetupError` for a missing object or a denied request.
    """

    def __init__(self, url: str) -> None:
        stores = import_extra("obstore.store", "storage", "Object storage")
        parts, self._folder = urlsplit(url), None
        if parts.scheme not in ("", "file", "s3"):
            raise SetupError("Object storage must be a folder, or s3://bucket/prefix.")
        try:
            if parts.scheme == "s3":
                self._store = stores.S3Store.from_url(url, **_s3_options())
            else:
                self._folder = Path(unquote(parts.path) if parts.scheme else url).expanduser().resolve()
                self._store = stores.LocalStore(self._folder, mkdir=True)
        except SetupError:
            raise
        except Exception as error:
            raise SetupError(f"The object storage cannot be used: {_first_line(error)}") from None

    def put(self, path: str, data: bytes) -> None:
        """Write an object durably."""

        def write() -> None:
            self._store.put(path, data)
            if self._folder:
                _fsync(self._folder, path)

        self._call(path, write)

    def get(self, path: str) -> bytes:
        """Return an object's contents."""
        return self._call(path, lambda: bytes(self._store.get(path).bytes()))

    def delete(self, path: str) -> None:
        """Delete an object."""
        self._call(path, lambda: self._store.delete(path))

    def _call(self, path: str, call: Callable[[], Result]) -> Result:
        from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError

        try:
            return run_blocking(call)
        except FileNotFoundError:
            raise SetupError(f"The object storage has no {path}. Is it the one that wrote it?") from None
        except (PermissionDeniedError, UnauthenticatedError) as error:
            # obstore keeps only the text of an error from `_s3_credentials`. That is an outage, as it is for KMS.
            if _NO_CREDENTIALS in (cause := _first_line(error)):
                raise Outage(f"object storage: {cause[cause.index(_NO_CREDENTIALS) :]}") from None
            raise SetupError(f"The object storage refuses {path}: {cause}") from None
        except (BaseError, OSError) as error:
            raise Outage(f"object storage: {_first_line(error)}") from None


def _s3_options() -> dict[str, Any]:
    """Return obstore's options from what boto3 finds, since obstore's own lookup reads no AWS profile."""
    aws = Aws("Object storage in S3", extra="storage")
    region, endpoint = aws.session.region_name, aws.custom_endpoint("s3")
    return {
        "config": {name: value for name, value in [("region", region), ("endpoint", endpoint)] if value},
        "client_options": {"allow_http": True} if endpoint and endpoint.startswith("http:") else None,
        "credential_provider": lambda: _s3_credentials(aws),
        # A few retries are enough, since the step's own retries wait out a longer outage.
        "retry_config": {"max_retries": 2, "retry_timeout": timedelta(seconds=5)},
    }


def _s3_credentials(aws: Aws) -> dict[str, Any]:
    from botocore.exceptions import NoCredentialsError

    try:
        if (found := aws.session.get_credentials()) is None:
            raise NoCredentialsError
        current = found.get_frozen_credentials()
    except Exception as error:  # Each source of credentials has its own error types.
        raise Outage(f"{_NO_CREDENTIALS}: {error}") from None
    return {
        "access_key_id": current.access_key,
        "secret_access_key": current.secret_key,
        "token": current.token,
        # Expire at once, so that obstore asks each time: boto3 caches credentials and knows when to renew them.
        # obstore's own boto3 provider would keep them past their expiry.
        "expires_at": datetime.now(UTC),
    }


def _fsync(folder: Path, path: str) -> None:
    """Sync a file and its folders to disk. The database will refer to it, so it must survive a power cut too."""
    for part in (Path(path), *Path(path).parents):
        descriptor = os.open(folder / part, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
