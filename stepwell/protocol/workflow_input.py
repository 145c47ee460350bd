"""A workflow's arguments, packed as text so that a recovery or a fork can start the workflow again."""

import base64
import zlib
from collections.abc import Sequence

from temporalio.api.common.v1 import Payload, Payloads
from temporalio.common import RawValue

# The input travels with the saga's first call, and together they must fit Temporal's payload limit of 2 MiB.
MAX_PACKED_INPUT_BYTES = 900_000


def pack_input(payloads: Sequence[Payload]) -> str | None:
    """Compress a workflow's arguments into text, or return `None` if they are too large to keep."""
    packed = base64.b64encode(zlib.compress(Payloads(payloads=payloads).SerializeToString(deterministic=True), 1))
    return packed.decode() if len(packed) <= MAX_PACKED_INPUT_BYTES else None


def unpack_input(packed: str) -> list[RawValue]:
    """Turn the result of `pack_input` back into arguments with which to start a workflow."""
    return [RawValue(payload) for payload in Payloads.FromString(zlib.decompress(base64.b64decode(packed))).payloads]
