"""Values as text that shows their types, so that a value which is read back as something else is noticed."""

from dataclasses import fields, is_dataclass
from datetime import date
from enum import Enum


def describe(value):
    """Unlike `repr`, the same in every process and with every version of Python and Pydantic."""
    kind = type(value).__name__
    if isinstance(value, Enum):
        return f"{kind}.{value.name}"
    if isinstance(value, date):
        return f"{kind}({value.isoformat()})"
    if isinstance(value, set | frozenset):
        return f"{kind}({', '.join(sorted(map(describe, value)))})"
    if isinstance(value, list | tuple):
        return f"{kind}({', '.join(map(describe, value))})"
    if isinstance(value, dict):
        return f"{kind}({', '.join(f'{describe(key)}: {describe(item)}' for key, item in value.items())})"
    if is_dataclass(value):
        names = [field.name for field in fields(value)]
    elif hasattr(type(value), "model_fields"):
        names = list(type(value).model_fields)
    else:
        return repr(value)
    return f"{kind}({', '.join(f'{name}={describe(getattr(value, name))}' for name in names)})"
