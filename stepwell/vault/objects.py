"""Object storage: a folder or an S3 bucket."""

import os
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote, urlsplit

from stepwell.errors import Outage, SetupError
from stepwell.installation import import_extra
from stepwell.vault.waiting import off_the_loop

Result = TypeVar("Result")


class Objects:
    def __init__(self, url: str) -> None:
        stores = import_extra("obstore.store", "storage", "Object storage")
        parts, self._folder = urlsplit(url), None
        if parts.scheme not in ("", "file", "s3"):
            raise SetupError("Object storage must be a folder, or s3://bucket/prefix.")
        try:
            if parts.scheme == "s3":
                # A step's own retries outwait an outage.
                retries = {"max_retries": 2, "retry_timeout": timedelta(seconds=5)}
                self._store = stores.S3Store.from_url(url, retry_config=retries)
            else:
                self._folder = Path(unquote(parts.path) if parts.scheme else url).expanduser().resolve()
                self._store = stores.LocalStore(self._folder, mkdir=True)
        except Exception as error:
            raise SetupError(f"The object storage cannot be used: {_first_line(error)}") from None

    def put(self, path: str, data: bytes) -> None:
        def write() -> None:
            self._store.put(path, data)
            if self._folder:
                _flush(self._folder, path)

        self._call(path, write)

    def get(self, path: str) -> bytes:
        return self._call(path, lambda: bytes(self._store.get(path).bytes()))

    def delete(self, path: str) -> None:
        self._call(path, lambda: self._store.delete(path))

    def _call(self, path: str, call: Callable[[], Result]) -> Result:
        from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError

        try:
            return off_the_loop(call)
        except FileNotFoundError:
            raise SetupError(f"The object storage has no {path}. Is it the one that wrote it?") from None
        except (PermissionDeniedError, UnauthenticatedError) as error:
            raise SetupError(f"The object storage refuses {path}: {_first_line(error)}") from None
        except (BaseError, OSError) as error:
            raise Outage(f"object storage: {_first_line(error)}") from None


def _flush(folder: Path, path: str) -> None:
    """The database is about to rely on this file, so it must survive a power cut as a commit does."""
    for part in (Path(path), *Path(path).parents):
        descriptor = os.open(folder / part, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
