"""Store a final error's class and attributes, so that a workflow can catch the exception that its step raised."""

from contextlib import suppress
from typing import cast

from temporalio.exceptions import ApplicationError

from stepwell.errors import Refused, StepwellError
from stepwell.protocol.values.classes import find_class, qualified_name
from stepwell.protocol.values.exact import from_plain, write_value
from stepwell.protocol.values.notes import Notes
from stepwell.protocol.values.plain import ANY_ADAPTER, Unstorable


def error_notes(error: BaseException) -> Notes | None:
    """Return notes that record an error's class and attributes. An attribute that cannot be stored is left out."""
    if not isinstance(error, ApplicationError):
        return None
    attributes = {
        name: value for name, value in vars(error).items() if name[0] != "_" and name not in ("reason", "detail")
    }
    # A refusal adds its reason and detail to its details, and the cause has those already.
    if details := error._details if type(error).details is Refused.details else error.details:
        attributes["_details"] = details
    stored = {}
    for name, value in attributes.items():
        with suppress(Unstorable):
            stored[name] = list(write_value(value, name))
    is_user_class = type(error).__module__.partition(".")[0] not in ("stepwell", "temporalio")
    if not (is_user_class or stored):
        return None
    return {"error": {"class": qualified_name(type(error)) if is_user_class else None, "attributes": stored}}


def with_error_notes(error: StepwellError, notes: Notes | None) -> StepwellError:
    """Restore the class and attributes that `error_notes` recorded. The result is always a `StepwellError` too."""
    recorded = (notes or {}).get("error")
    if not recorded:
        return error
    error_class = find_class(recorded["class"]) if recorded["class"] else None
    if error_class and issubclass(error_class, ApplicationError):
        if not issubclass(error_class, type(error)):
            error_class = type(error_class.__name__, (error_class, type(error)), {})
        # Bypass the constructor, because the user's class may take any parameters.
        original = error
        error = Exception.__new__(cast(type[StepwellError], error_class))
        error.__dict__.update(vars(original))
        error.args = original.args
    for name, (value, value_notes) in recorded["attributes"].items():
        vars(error)[name] = from_plain(value, ANY_ADAPTER, value_notes)
    return error
