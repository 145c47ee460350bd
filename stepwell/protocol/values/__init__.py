"""Serialization of arguments, results, events and state.

A value is stored as plain JSON that anyone can read. Whatever JSON cannot express, such as a subclass or a time zone,
is stored beside it as metadata called *notes*, so that Stepwell reads the value back exactly.

Start with `exact.py`, which writes and reads values. It uses `plain.py` for the JSON and `notes.py` for the notes.
"""

from stepwell.protocol.values.exact import Serialized, from_plain, read_event, write_event, write_value
from stepwell.protocol.values.plain import (
    MAX_BYTES,
    MAX_OFFLOADED_BYTES,
    SIZE_LIMIT,
    Json,
    Unstorable,
    as_text,
    canonical,
    check_size,
    contains_nul,
    digest,
    to_plain,
)
from stepwell.protocol.values.state import read_state, validate_state

__all__ = [
    "MAX_BYTES",
    "MAX_OFFLOADED_BYTES",
    "SIZE_LIMIT",
    "Json",
    "Unstorable",
    "Serialized",
    "as_text",
    "canonical",
    "check_size",
    "digest",
    "from_plain",
    "contains_nul",
    "read_event",
    "read_state",
    "to_plain",
    "validate_state",
    "write_event",
    "write_value",
]
