"""Store an exception from a model or a tool, so that a resumed run's hooks are given the same one."""

from contextlib import suppress
from typing import Any

from pydantic import ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError, to_jsonable_python

from stepwell.protocol.values import Json, Unstorable, from_plain, write_value
from stepwell.protocol.values.classes import find_class, qualified_name
from stepwell.protocol.values.plain import ANY_ADAPTER


def store_error(error: BaseException, *, message: str | None = None) -> Json:
    """Return an exception as JSON. With `message`, that replaces whatever may quote what was sent."""
    if isinstance(error, ValidationError):
        details = to_jsonable_python(error.errors(include_url=False, include_context=False), fallback=repr)
        return {"title": error.title, "details": details}
    attributes = vars(error) | ({"body": None, "message": message} if message else {})
    stored: dict[str, Json] = {
        "classes": [qualified_name(kind) for kind in type(error).__mro__ if issubclass(kind, Exception)],
        "args": [_stored(value) or [repr(value), None] for value in error.args],
        "attributes": {name: one for name, value in attributes.items() if (one := _stored(value))},
    }
    if message:
        stored["args"] = [[message, None]]
    if isinstance(error, BaseExceptionGroup):
        stored |= {"args": [[error.message, None]], "members": [store_error(member) for member in error.exceptions]}
    return stored


def restore_error(stored: Json) -> Exception:
    """Return an exception of the stored one's classes, as far as they can be found, with its attributes."""
    if "details" in stored:
        return ValidationError.from_exception_data(stored["title"], [_detail(one) for one in stored["details"]])
    found = list(dict.fromkeys(kind for name in stored["classes"] if (kind := find_class(name))))
    bases = tuple(kind for kind in found if not any(other is not kind and issubclass(other, kind) for other in found))
    name = stored["classes"][0].rpartition(":")[2].rpartition(".")[2]
    own_class: Any = bases[0] if [base.__name__ for base in bases] == [name] else type(name, bases, {})
    args = [_restored(one) for one in stored["args"]]
    if "members" in stored:
        args.append([restore_error(member) for member in stored["members"]])
    # The constructor is bypassed, because the class may take any parameters.
    built_in = next(base for base in own_class.__mro__ if base.__module__ == "builtins")
    error: Exception = built_in.__new__(own_class, *args)
    with suppress(TypeError):
        built_in.__init__(error, *args)
    vars(error).update({name: _restored(one) for name, one in stored["attributes"].items()})
    return error


def _stored(value: object) -> Json:
    with suppress(Unstorable):
        return list(write_value(value, "An attribute"))
    return None


def _restored(stored: Json) -> Any:
    return from_plain(stored[0], ANY_ADAPTER, stored[1])


def _detail(stored: Json) -> InitErrorDetails:
    kind = PydanticCustomError(stored["type"], "{message}", {"message": stored["msg"]})
    return {"type": kind, "loc": tuple(stored["loc"]), "input": stored["input"]}
