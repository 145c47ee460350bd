"""The class and the attributes of a final error, so that a workflow can catch what its step raised."""

from contextlib import suppress
from typing import Any, cast

from temporalio.exceptions import ApplicationError

from stepwell.errors import StepwellError
from stepwell.protocol.values.classes import find_class, qualified_name
from stepwell.protocol.values.exact import from_plain, write_value
from stepwell.protocol.values.notes import Notes
from stepwell.protocol.values.plain import ANYTHING, Unstorable


def error_notes(error: BaseException) -> Notes | None:
    """An attribute that cannot be stored is left out."""
    if not isinstance(error, ApplicationError):
        return None
    attributes = {name: value for name, value in vars(error).items() if name[0] != "_"}
    attributes = {name: value for name, value in attributes.items() if name not in ("reason", "detail")}
    stored = {}
    for name, value in (attributes | ({"_details": error.details} if error.details else {})).items():
        with suppress(Unstorable):
            stored[name] = list(write_value(value, name))
    is_users = type(error).__module__.partition(".")[0] not in ("stepwell", "temporalio")
    notes = {"class": qualified_name(type(error)) if is_users else None, "attributes": stored}
    return {"error": notes} if is_users or stored else None


def with_error_notes(error: StepwellError, notes: Notes | None) -> StepwellError:
    """It is still a `StepwellError`, whatever else it becomes."""
    if not (noted := (notes or {}).get("error")):
        return error
    if (kind := find_class(noted["class"]) if noted["class"] else None) and issubclass(kind, ApplicationError):
        if not issubclass(kind, type(error)):
            kind = type(kind.__name__, (kind, type(error)), {})
        # Not by its constructor, whose parameters are the user's own.
        plain: Any = error
        error = Exception.__new__(cast(type[StepwellError], kind))
        error.__dict__.update(vars(plain))
        error.args = plain.args
    for name, (value, note) in noted["attributes"].items():
        vars(error)[name] = from_plain(value, ANYTHING, note)
    return error
