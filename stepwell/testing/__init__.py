"""Test your own workflows against real servers. The fixtures are in `stepwell.testing.fixtures`, a pytest plugin."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stepwell.testing.crash import CrashTest, CrashTestFailed
    from stepwell.testing.database import Database
    from stepwell.testing.harness import Harness, eventually
    from stepwell.testing.trial import Outcome

__all__ = ["CrashTest", "CrashTestFailed", "Database", "Harness", "Outcome", "eventually"]

_MODULE_OF = {
    "CrashTest": "crash",
    "CrashTestFailed": "crash",
    "Database": "database",
    "Harness": "harness",
    "Outcome": "trial",
    "eventually": "harness",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # The imports are lazy because pytest imports this package in every project that has Stepwell installed.
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'stepwell.testing' has no attribute {name!r}")
        return getattr(import_module(f"stepwell.testing.{_MODULE_OF[name]}"), name)
