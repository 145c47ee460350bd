"""The file format of an archive: one saga's rows as gzipped JSON, at a path made from the file's SHA-256.

Once decompressed, a file reads `{"format": 1, "tables": {"stepwell.journal": [{...}, ...], ...}}`. Format 2 is the
same, for an archive that has a graph's runs: an older Stepwell would restore it without them, and then delete it.
"""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from stepwell.errors import SetupError
from stepwell.store.graph_retention import RUNS
from stepwell.timing.blocking import run_blocking
from stepwell.timing.throttle import pause_if_due

_LATEST_FORMAT = 2
_COMPRESSION_CHUNK_BYTES = 256 * 1024


def encode(tables: Collection[str], rows: Iterable[tuple[str, str]]) -> bytes:
    """Return the contents of an archive. Each of `rows` is a table's name and one row as JSON, grouped by table.

    The rows go in as Postgres wrote them. They are never parsed, and never all in memory uncompressed.
    """
    output, pending = io.BytesIO(), bytearray()
    with gzip.GzipFile(fileobj=output, mode="wb", compresslevel=6, mtime=0) as file:
        for piece in _json_pieces(tables, rows):
            pending += piece.encode()
            if len(pending) >= _COMPRESSION_CHUNK_BYTES:
                run_blocking(partial(file.write, bytes(pending)))
                pending.clear()
        file.write(pending)
    return output.getvalue()


def decode(path: str, data: bytes) -> dict[str, list[dict[str, Any]]]:
    """Return an archive's rows by table. Raise `SetupError` if it is damaged or was written by a newer Stepwell."""
    try:
        if path != path_of(data):
            raise ValueError("it has been altered")
        archive = json.loads(run_blocking(partial(gzip.decompress, data)), object_hook=_pause_between_objects)
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise SetupError(f"The archive {path} cannot be read: {error}.") from None
    if archive["format"] > _LATEST_FORMAT:
        raise SetupError(f"The archive {path} is from a newer Stepwell.")
    return dict(archive["tables"])


def path_of(data: bytes) -> str:
    """Return the path in object storage of the archive that has these contents."""
    digest = run_blocking(partial(hashlib.sha256, data)).hexdigest()
    return f"sagas/{digest[:2]}/{digest}.json.gz"


def _json_pieces(tables: Collection[str], rows: Iterable[tuple[str, str]]) -> Iterator[str]:
    yield f'{{"format":{2 if RUNS in tables else 1},"tables":{{'
    unwritten, separator = set(tables), ""
    for table, table_rows in groupby(rows, key=itemgetter(0)):
        unwritten.remove(table)  # This raises if the rows are not grouped by table.
        yield f'{separator}"{table}":['
        yield from (f",{row}" if index else row for index, (_, row) in enumerate(table_rows))
        yield "]"
        separator = ","
    yield "".join(f',"{table}":[]' for table in sorted(unwritten)) + "}}"


def _pause_between_objects(parsed: dict[str, Any]) -> dict[str, Any]:
    """Let other threads run. Without an object hook, the JSON parser would hold the GIL for the whole archive."""
    pause_if_due()
    return parsed
