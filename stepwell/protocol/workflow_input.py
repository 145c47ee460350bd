"""A workflow's arguments, packed as text so that a recovery or a fork can start it again."""

import base64
import zlib
from collections.abc import Sequence

from temporalio.api.common.v1 import Payload, Payloads
from temporalio.common import RawValue

# The input travels with the saga's first call, and the two must fit Temporal's 2 MiB for a payload.
MOST_PACKED_INPUT_BYTES = 900_000


def pack_input(payloads: Sequence[Payload]) -> str | None:
    """A workflow's arguments as text, or `None` if they are too large to keep."""
    packed = base64.b64encode(zlib.compress(Payloads(payloads=payloads).SerializeToString(deterministic=True), 1))
    return packed.decode() if len(packed) <= MOST_PACKED_INPUT_BYTES else None


def unpack_input(packed: str) -> list[RawValue]:
    return [RawValue(payload) for payload in Payloads.FromString(zlib.decompress(base64.b64decode(packed))).payloads]
