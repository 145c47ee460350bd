"""Classify an error to decide whether to retry, and describe it without quoting users' data."""

import re
from enum import Enum, auto

import psycopg
from pydantic import ValidationError
from sqlalchemy import exc
from sqlalchemy.orm.exc import StaleDataError
from temporalio.exceptions import ApplicationError

from stepwell.errors import Outage, Raised, describe_validation_error
from stepwell.text.escaping import printable


class ErrorKind(Enum):
    """How an error should be retried."""

    CONFLICT = auto()
    """The transaction lost a race, or drew a dead connection from the pool. Retry at once."""
    OUTAGE = auto()
    """A server is unavailable. Retry for as long as it takes."""
    LOCKED = auto()
    """Another transaction holds a lock. Retry for as long as it takes, and alert an operator."""
    PERMANENT = auto()
    """The same input would fail again. Do not retry."""
    BUG = auto()
    """A deploy may fix it. Keep retrying, and alert an operator."""


class Restored(Exception):
    """Rows that the transaction needs were pruned. They have been put back, and it must begin again."""


READ_ONLY = "25006"
FENCED = "SW002"
"""A later attempt has taken over a graph's run. Only a new attempt can get past this."""
_FAILED_ATTEMPT = re.compile(r"^- (host: .*?, port: .*?), hostaddr: \S+: (.*)", re.MULTILINE)

# By SQLSTATE, or by its two-letter class.
_KIND_BY_SQLSTATE = {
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
    FENCED: ErrorKind.OUTAGE,
}


def classify(error: BaseException) -> ErrorKind:
    """Return the kind of an error, whether it comes from the database or from a user's code."""
    if isinstance(error, StaleDataError | Restored):
        return ErrorKind.CONFLICT
    if isinstance(error, exc.TimeoutError | Outage):  # SQLAlchemy's TimeoutError means an exhausted pool.
        return ErrorKind.OUTAGE
    if is_from_demoted_server(error):
        return ErrorKind.OUTAGE
    cause = _driver_error(error)
    if isinstance(cause, psycopg.Error) or _is_from_asyncpg(cause):
        state = sqlstate_of(error)
        kind = _KIND_BY_SQLSTATE.get(state) or _KIND_BY_SQLSTATE.get(state[:2])
        if kind is not ErrorKind.BUG and getattr(error, "connection_invalidated", False):
            return ErrorKind.CONFLICT
        # An error with no statement came from connecting. One with a statement and no SQLSTATE means that the driver
        # refused to send the statement.
        is_connecting = not getattr(error, "statement", None)
        if not state and is_connecting and (isinstance(cause, psycopg.OperationalError) or _is_from_asyncpg(cause)):
            return ErrorKind.OUTAGE
        if kind:
            return kind
        return ErrorKind.PERMANENT if isinstance(cause, psycopg.DataError) else ErrorKind.BUG
    if isinstance(cause, ValidationError | UnicodeEncodeError):
        return ErrorKind.PERMANENT
    return ErrorKind.PERMANENT if isinstance(cause, ApplicationError) and cause.non_retryable else ErrorKind.BUG


def is_worth_waiting_for(error: BaseException) -> bool:
    """Return whether an error is an outage that the same attempt may outlast."""
    return classify(error) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT) and sqlstate_of(error) != FENCED


def is_from_demoted_server(error: BaseException) -> bool:
    """Return whether a read-only server refused Stepwell's own write. `failover.py` then empties the pool."""
    return sqlstate_of(error) == READ_ONLY and getattr(error, "connection_invalidated", False)


def describe(error: BaseException) -> str:
    """Return an error's cause in one line, without the statement or its parameters."""
    cause = _driver_error(error)
    if isinstance(cause, ApplicationError):
        text = cause.message
    elif isinstance(cause, ValidationError):
        text = f"invalid {cause.title}: {describe_validation_error(cause)}"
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
    """Return every host's error. psycopg's first line is only about the last, which may not be the primary."""
    by_server = dict(_FAILED_ATTEMPT.findall(message))
    lines = by_server.values() if len(by_server) > 1 else [message.split("\n")[0]]
    return " ".join("; ".join(lines).split())


def sqlstate_of(error: BaseException) -> str:
    """Return an error's SQLSTATE, or an empty string if it has none."""
    return getattr(_driver_error(error), "sqlstate", None) or ""


def _is_from_asyncpg(error: BaseException) -> bool:
    """Test by module name, since SQLAlchemy's asyncpg dialect replaces most errors with its own classes."""
    return "asyncpg" in type(error).__module__.split(".")


def _driver_error(error: BaseException) -> BaseException:
    return error.orig if isinstance(error, exc.StatementError) and error.orig else error


def is_from_database(error: BaseException) -> bool:
    """Return whether an error is from the database, including asyncpg's unwrapped connection errors."""
    is_unreachable = isinstance(error, Outage) and isinstance(error.__cause__, OSError)
    return isinstance(error, exc.SQLAlchemyError) or _is_from_asyncpg(error) or is_unreachable


def is_starting_up(error: BaseException) -> bool:
    """Return whether a failure to connect may pass with time.

    A wrong password or database name has no SQLSTATE, so those are recognized by the message.
    """
    permanent_causes = ("authentication", "does not exist", "no password", "pg_hba.conf", "invalid ")
    is_outage = classify(error) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT)
    return is_outage and not any(phrase in describe(error) for phrase in permanent_causes)
