"""Store an exception from a model or a tool, so that a resumed run's hooks are given the same one."""

from typing import cast

from stepwell.protocol.values import Json, from_plain, write_value
from stepwell.protocol.values.exceptions import ExceptionPacker, unpack_exception
from stepwell.protocol.values.plain import ANY_ADAPTER


def store_error(error: BaseException, *, message: str | None = None) -> Json:
    """Return what can be stored of an exception. With `message`, that replaces whatever may quote what was sent."""
    packed = ExceptionPacker(lambda value, what: list(write_value(value, what))).pack(error)
    return _with_message(packed, message) if message else packed


def restore_error(stored: Json) -> Exception:
    """Return the exception that `store_error` was given."""
    return cast(Exception, unpack_exception(stored, lambda value: from_plain(value[0], ANY_ADAPTER, value[1])))


def _with_message(packed: Json, message: str) -> Json:
    if "details" in packed:
        return packed
    # The second argument of a group has its members.
    groups = [
        {"errors": [_with_message(one, message) for one in part["errors"]]}
        for part in packed["args"]
        if "errors" in part
    ]
    attributes = {name: part for name, part in packed["attributes"].items() if name in ("status_code", "model_name")}
    blanked = {name: {"value": [None, None]} for name in packed["attributes"]} | {"message": {"text": message}}
    return packed | {"args": [{"text": message}, *groups], "attributes": blanked | attributes, "cause": None}
