"""What an error says about whether to try again."""

import re
from enum import Enum, auto

import psycopg
from pydantic import ValidationError
from sqlalchemy import exc
from sqlalchemy.orm.exc import StaleDataError
from temporalio.exceptions import ApplicationError

from stepwell.errors import Outage, Raised, problems
from stepwell.text.escaping import printable


class ErrorKind(Enum):
    CONFLICT = auto()
    """Lost a race, or drew a dead connection from the pool: try again at once."""
    OUTAGE = auto()
    """Passes by itself: try for as long as it takes."""
    LOCKED = auto()
    """Someone else holds a row: try for as long as it takes, and tell someone."""
    PERMANENT = auto()
    """The same input would fail again."""
    BUG = auto()
    """Perhaps a deploy fixes it: keep trying, and tell someone."""


READ_ONLY = "25006"
_FAILED_ATTEMPT = re.compile(r"^- (host: .*?, port: .*?), hostaddr: \S+: (.*)", re.MULTILINE)

# By SQLSTATE, or by its two-letter class.
_FAULTS = {
    "40": ErrorKind.CONFLICT,  # serialization failure, deadlock
    "08": ErrorKind.OUTAGE,  # connection
    "53": ErrorKind.OUTAGE,  # out of disk, memory or connections
    "57": ErrorKind.OUTAGE,  # shutting down, starting up
    "58": ErrorKind.OUTAGE,  # I/O
    READ_ONLY: ErrorKind.BUG,  # the user's code wrote to a replica, or in a transaction that it made read-only
    "55P03": ErrorKind.LOCKED,
    "57014": ErrorKind.BUG,  # statement timeout
    "25P03": ErrorKind.BUG,  # idle for longer than the step's timeout
    "22": ErrorKind.PERMANENT,  # bad data
    "23": ErrorKind.PERMANENT,  # a constraint
    "54": ErrorKind.PERMANENT,  # past one of Postgres's limits
    "P0001": ErrorKind.PERMANENT,  # RAISE EXCEPTION in a trigger
    "3B001": ErrorKind.PERMANENT,  # the step ended Stepwell's transaction, savepoint and all
    "SW001": ErrorKind.PERMANENT,  # the step tried to commit
}


def classify(error: BaseException) -> ErrorKind:
    if isinstance(error, StaleDataError):
        return ErrorKind.CONFLICT
    if isinstance(error, exc.TimeoutError | Outage):  # the first is an exhausted pool
        return ErrorKind.OUTAGE
    if is_from_demoted_server(error):
        return ErrorKind.OUTAGE
    cause = _driver_error(error)
    if isinstance(cause, psycopg.Error) or _is_from_asyncpg(cause):
        state = sqlstate_of(error)
        fault = _FAULTS.get(state) or _FAULTS.get(state[:2])
        if fault is not ErrorKind.BUG and getattr(error, "connection_invalidated", False):
            return ErrorKind.CONFLICT
        # With no statement, it was connecting that failed. With one and no SQLSTATE, the driver refused to send it.
        is_connecting = not getattr(error, "statement", None)
        if not state and is_connecting and (isinstance(cause, psycopg.OperationalError) or _is_from_asyncpg(cause)):
            return ErrorKind.OUTAGE
        return fault or (ErrorKind.PERMANENT if isinstance(cause, psycopg.DataError) else ErrorKind.BUG)
    if isinstance(cause, ValidationError | UnicodeEncodeError):
        return ErrorKind.PERMANENT
    return ErrorKind.PERMANENT if isinstance(cause, ApplicationError) and cause.non_retryable else ErrorKind.BUG


def is_from_demoted_server(error: BaseException) -> bool:
    """Whether the server refused Stepwell's own write. Its pool has then been emptied: see `failover.py`."""
    return sqlstate_of(error) == READ_ONLY and getattr(error, "connection_invalidated", False)


def describe(error: BaseException) -> str:
    """The cause in one line, without the statement or its values."""
    cause = _driver_error(error)
    if isinstance(cause, ApplicationError):
        text = cause.message
    elif isinstance(cause, ValidationError):
        text = f"invalid {cause.title}: {problems(cause)}"
    elif sqlstate_of(error) == "3B001":
        text = "a step cannot commit or roll back by itself; Stepwell commits when it returns"
    elif sqlstate_of(error) == "SW001" and "CONSTRAINTS" in str(getattr(error, "statement", "")).upper():
        text = "SET CONSTRAINTS ALL IMMEDIATE would check Stepwell's own constraint too early. Name the constraints"
    elif isinstance(cause, Raised):
        text = str(cause)
    elif _is_from_asyncpg(cause):
        text = str(cause).split("\n")[0]
    elif isinstance(cause, psycopg.Error):
        text = cause.diag.message_primary or _connection_failure(str(cause))
    else:
        text = f"{type(cause).__name__}: {cause}".removesuffix(": ")
    return printable(text)


def _connection_failure(message: str) -> str:
    """psycopg's first line is about the last host alone, and the writable one may be another."""
    by_server = dict(_FAILED_ATTEMPT.findall(message))
    lines = by_server.values() if len(by_server) > 1 else [message.split("\n")[0]]
    return " ".join("; ".join(lines).split())


def sqlstate_of(error: BaseException) -> str:
    return getattr(_driver_error(error), "sqlstate", None) or ""


def _is_from_asyncpg(error: BaseException) -> bool:
    """SQLAlchemy's own classes stand for most of its errors."""
    return "asyncpg" in type(error).__module__.split(".")


def _driver_error(error: BaseException) -> BaseException:
    return error.orig if isinstance(error, exc.StatementError) and error.orig else error


def is_from_database(error: BaseException) -> bool:
    """SQLAlchemy does not wrap all that asyncpg raises while it connects."""
    is_unreachable = isinstance(error, Outage) and isinstance(error.__cause__, OSError)
    return isinstance(error, exc.SQLAlchemyError) or _is_from_asyncpg(error) or is_unreachable


def is_starting_up(error: BaseException) -> bool:
    """Whether waiting may help. A wrong password or database name comes with no SQLSTATE, so this goes by the words."""
    refusals = ("authentication", "does not exist", "no password", "pg_hba.conf", "invalid ")
    is_outage = classify(error) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT)
    return is_outage and not any(words in describe(error) for words in refusals)
