"""How values are stored: as plain JSON that anyone can read, with notes beside it on what JSON leaves out."""

from stepwell.protocol.values.exact import Written, from_plain, read_event, write_event, write_value
from stepwell.protocol.values.plain import (
    MAX_BYTES,
    MAX_OFFLOADED_BYTES,
    SIZE_LIMIT,
    Json,
    Unstorable,
    as_text,
    canonical,
    check_size,
    digest,
    holds_nul,
    to_plain,
)
from stepwell.protocol.values.state import read_state, validate_state

__all__ = [
    "MAX_BYTES",
    "MAX_OFFLOADED_BYTES",
    "SIZE_LIMIT",
    "Json",
    "Unstorable",
    "Written",
    "as_text",
    "canonical",
    "check_size",
    "digest",
    "from_plain",
    "holds_nul",
    "read_event",
    "read_state",
    "to_plain",
    "validate_state",
    "write_event",
    "write_value",
]
