"""Store a node's exception so that it can be made again. LangGraph stores only its `repr`."""

from typing import Any

from stepwell.graphs import values
from stepwell.protocol.values import Json, as_text, check_size
from stepwell.protocol.values.classes import find_class, qualified_name

_EMPTY_CLASS_MEMBERS = set(vars(type("Empty", (Exception,), {})))


def pack_exception(error: BaseException) -> str:
    """Return an exception's class, arguments, attributes and cause as JSON.

    Raises:
        Exception: Of any class, if `unpack_exception` would not make an equal exception of them.
    """
    packed = _pack(error)
    check_size(packed, "it")
    if str(unpack_exception(packed)) != str(error):
        raise ValueError("its message does not follow from its arguments and attributes")
    return as_text(packed)


def unpack_exception(packed: Json) -> BaseException:
    """Make an exception again, without its own constructor, which may take any parameters."""
    classes = [_find(name) for name in packed["classes"]]
    kind = classes[0] if len(classes) == 1 else type(classes[0].__name__, tuple(classes), {})
    builtin, args = _builtin_base(kind), [_unpack_part(part) for part in packed["args"]]
    error: BaseException = builtin.__new__(kind, *args)
    builtin.__init__(error, *args)
    vars(error).update({name: _unpack_part(part) for name, part in packed["attributes"].items()})
    error.__cause__ = unpack_exception(packed["cause"]) if packed["cause"] else None
    return error


def _pack(error: BaseException) -> Json:
    kind = type(error)
    if any(vars(base).get("__slots__") for base in kind.__mro__):
        raise ValueError(f"{kind.__name__} has __slots__")
    # `with_error_notes` joins a step's own class with one of Stepwell's.
    is_joined = len(kind.__bases__) > 1 and vars(kind).keys() <= _EMPTY_CLASS_MEMBERS
    classes = kind.__bases__ if is_joined and find_class(qualified_name(kind)) is not kind else [kind]
    for one in classes:
        if find_class(qualified_name(one)) is not one:
            raise ValueError(f"{one.__name__} is not defined at the top level of a module")
    # Unlike `args`, this has all that a built-in class takes, such as the file name of an `OSError`.
    _, args, *_ = _builtin_base(kind).__reduce__(error)
    return {
        "classes": [qualified_name(one) for one in classes],
        "args": [_pack_part(part, "an argument") for part in args],
        "attributes": {name: _pack_part(part, f"its attribute {name}") for name, part in vars(error).items()},
        "cause": None if error.__cause__ is None else _pack(error.__cause__),
    }


def _pack_part(value: object, what: str) -> Json:
    if isinstance(value, BaseException):
        return {"error": _pack(value)}
    if isinstance(value, list | tuple) and value and all(isinstance(one, BaseException) for one in value):
        return {"errors": [_pack(one) for one in value]}
    return {"value": values.pack(value, what)}


def _unpack_part(part: Json) -> Any:
    if "error" in part:
        return unpack_exception(part["error"])
    if "errors" in part:
        return [unpack_exception(one) for one in part["errors"]]
    return values.unpack(part["value"])


def _find(name: str) -> type[BaseException]:
    kind = find_class(name)
    if not (kind and issubclass(kind, BaseException)):
        raise ValueError(f"this worker has no exception {name}")
    return kind


def _builtin_base(kind: type) -> Any:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins" and issubclass(base, BaseException))
