"""Store any exception so that it can be made again, as for a graph's or an agent's code that is resumed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError, to_jsonable_python

from stepwell.protocol.values.classes import find_class, qualified_name
from stepwell.protocol.values.plain import Json

_EMPTY_CLASS_MEMBERS = set(vars(type("Empty", (Exception,), {})))


@dataclass
class ExceptionPacker:
    """Packs as much of an exception as it can: its classes, arguments, attributes and cause.

    Attributes:
        pack_value: Is given a value and what to call it, and raises if it cannot be stored.
        losses: Why each part that was left out could not be stored.
    """

    pack_value: Callable[[object, str], Json]
    losses: list[Exception] = field(default_factory=list)

    def pack(self, error: BaseException) -> Json:
        """Return an exception as JSON."""
        if isinstance(error, ValidationError):
            details = error.errors(include_url=False, include_context=False)
            return {"title": error.title, "details": to_jsonable_python(details, fallback=repr)}
        # Unlike `args`, this has all that a built-in class takes, such as the file name of an `OSError`.
        _, args, *_ = _builtin_base(type(error)).__reduce__(error)
        attributes = {name: self._pack_part(part, f"its attribute {name}") for name, part in vars(error).items()}
        return {
            "name": type(error).__name__,
            "classes": self._classes_of(type(error)),
            "args": [self._pack_part(part, "an argument") or {"text": repr(part)} for part in args],
            "attributes": {name: part for name, part in attributes.items() if part},
            "cause": None if error.__cause__ is None else self.pack(error.__cause__),
        }

    def _classes_of(self, kind: type[BaseException]) -> list[str]:
        """Return the class, or if that cannot be found by its name, the nearest bases that can."""
        if any(vars(base).get("__slots__") for base in kind.__mro__):
            self.losses.append(ValueError(f"{kind.__name__} has __slots__"))
        if find_class(qualified_name(kind)) is kind:
            return [qualified_name(kind)]
        # A class that only joins others, as one of `with_error_notes` does, has nothing of its own to lose.
        if len(kind.__bases__) == 1 or not vars(kind).keys() <= _EMPTY_CLASS_MEMBERS:
            self.losses.append(ValueError(f"{kind.__name__} is not defined at the top level of a module"))
        bases = (base for base in kind.__bases__ if issubclass(base, BaseException))
        return list(dict.fromkeys(name for base in bases for name in self._classes_of(base)))

    def _pack_part(self, value: object, what: str) -> Json:
        if isinstance(value, BaseException):
            return {"error": self.pack(value)}
        if isinstance(value, list | tuple) and value and all(isinstance(one, BaseException) for one in value):
            return {"errors": [self.pack(one) for one in value]}
        try:
            return {"value": self.pack_value(value, what)}
        except Exception as error:
            self.losses.append(error)
            return None


def unpack_exception(packed: Json, unpack_value: Callable[[Json], Any]) -> BaseException:
    """Make an exception again, without its own constructor, which may take any parameters.

    Raises:
        ValueError: This worker lacks one of its classes.
    """
    if "details" in packed:
        return ValidationError.from_exception_data(packed["title"], [_detail(one) for one in packed["details"]])

    def unpack_part(part: Json) -> Any:
        if "error" in part:
            return unpack_exception(part["error"], unpack_value)
        if "errors" in part:
            return [unpack_exception(one, unpack_value) for one in part["errors"]]
        return part["text"] if "text" in part else unpack_value(part["value"])

    found = [_find(name) for name in packed["classes"]]
    bases = tuple(one for one in found if not any(other is not one and issubclass(other, one) for other in found))
    kind = bases[0] if [base.__name__ for base in bases] == [packed["name"]] else type(packed["name"], bases, {})
    builtin, args = _builtin_base(kind), [unpack_part(part) for part in packed["args"]]
    error: BaseException = builtin.__new__(kind, *args)
    with suppress(TypeError):  # An argument that was stored as text may not fit.
        builtin.__init__(error, *args)
    vars(error).update({name: unpack_part(part) for name, part in packed["attributes"].items()})
    error.__cause__ = unpack_exception(packed["cause"], unpack_value) if packed["cause"] else None
    return error


def _find(name: str) -> type[BaseException]:
    kind = find_class(name)
    if not (kind and issubclass(kind, BaseException)):
        raise ValueError(f"this worker has no exception {name}")
    return kind


def _builtin_base(kind: type) -> Any:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins" and issubclass(base, BaseException))


def _detail(stored: Json) -> InitErrorDetails:
    kind = PydanticCustomError(stored["type"], "{message}", {"message": stored["msg"]})
    return {"type": kind, "loc": tuple(stored["loc"]), "input": stored["input"]}
