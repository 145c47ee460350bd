"""The rows of `stepwell.scopes`, and the queries about them. `committing.py` writes them with the journal."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, Self

from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.protocol.keys import OUTERMOST


@dataclass
class ScopeRow:
    """A scope's row. It has the same `status`, `no_return` and `cause` as its saga's, which is the outermost scope."""

    key: str
    parent: str = OUTERMOST
    is_final: bool = False
    message_id: str | None = None
    """The update or the signal whose handler began it. It is `None` if the run method did."""
    status: Literal["running", "completed", "undoing", "undone"] = "running"
    """What the scope itself came to. A scope around it may have undone it since."""
    no_return: str | None = None
    cause: Cause | None = None
    """Why it is undone. The detail is only in the journal, where it can be encrypted and erased."""
    number: int | None = None
    """How many scopes the run method had ended with this one. See `renumber`."""
    ended_at: datetime | None = None
    archive: str | None = None

    @classmethod
    def parse(cls, row: Mapping[str, Any]) -> Self:
        """Return a row that Postgres has given as JSON."""
        plain = {name: row[name] for name in cls.__dataclass_fields__}
        ended_at = row["ended_at"] and datetime.fromisoformat(row["ended_at"])
        plain |= {"cause": row["cause"] and Cause(**row["cause"]), "ended_at": ended_at}
        return cls(**plain)

    def as_opened(self) -> dict[str, Any]:
        """Return what the journal records of the scope when it is opened."""
        return {"parent": self.parent, "final": self.is_final, "message": self.message_id}

    @property
    def only_goes_forward(self) -> bool:
        """Whether it is final and past a point of no return, so that undoing what is around it does not stop it."""
        return self.is_final and self.status == "running" and self.no_return is not None


def family(connection: Connection, saga_id: str, scope: str) -> list[str]:
    """Return the keys of a scope and of the scopes that are undone with it."""
    query = "SELECT stepwell.scope_family(%s, %s, false)"
    return list(connection.exec_driver_sql(query, (saga_id, scope)).scalars())


def stands(connection: Connection, saga_id: str, key: str) -> bool:
    """Return whether a scope has completed, and has not been undone with one around it.

    A fork has no row for a scope that it has inherited and not reached yet.
    """
    query = "SELECT parent, status, is_final FROM stepwell.scopes WHERE saga_id = %s AND key = %s"
    allowed = ["completed"]
    while key and (row := connection.exec_driver_sql(query, (saga_id, key)).first()):
        if row.status not in allowed:
            return False
        key = OUTERMOST if row.is_final and row.status == "completed" else row.parent
        allowed = ["completed", "running"]
    return True


def going_forward(connection: Connection, saga_id: str, scope: str) -> list[str]:
    """Return the keys of the open final scopes inside this one that are past their points of no return."""
    query = """
        SELECT key FROM stepwell.scope_family(%(saga)s, %(scope)s, false) AS around,
                        stepwell.scopes_inside(%(saga)s, around)
        WHERE is_final AND status = 'running' AND no_return IS NOT NULL ORDER BY key
    """
    return list(connection.exec_driver_sql(query, {"saga": saga_id, "scope": scope}).scalars())


def standing_in(connection: Connection, saga_id: str, scope: str) -> dict[str, int | None]:
    """Return the `number` of each completed final scope that stands although this one, around it, is undone."""
    query = """
        SELECT key, number FROM stepwell.scope_family(%(saga)s, %(scope)s, false) AS around,
                                stepwell.scopes_inside(%(saga)s, around)
        WHERE is_final AND status = 'completed' ORDER BY key
    """
    return dict(connection.exec_driver_sql(query, {"saga": saga_id, "scope": scope}).all())


def unfinished_in(connection: Connection, saga_id: str, scope: str) -> list[str]:
    """Return the keys of the scopes directly inside this one that have neither completed nor been undone."""
    query = "SELECT key FROM stepwell.scopes_inside(%s, %s) WHERE status IN ('running', 'undoing') ORDER BY key"
    return list(connection.exec_driver_sql(query, (saga_id, scope)).scalars())


def off_path_in(connection: Connection, saga_id: str, scope: str, ended: int) -> set[str]:
    """Return the scopes that an abandoned run completed in this one, and that are not among the `ended` of this run."""
    query = """
        SELECT stepwell.scope_family(saga_id, key, false) FROM stepwell.scopes_inside(%s, %s)
        WHERE status = 'completed' AND message_id IS NULL AND coalesce(number > %s, true)
    """
    return set(connection.exec_driver_sql(query, (saga_id, scope, ended)).scalars())


def renumber(connection: Connection, saga_id: str, key: str, number: int) -> None:
    """Record that this is the `number`th scope that the run method has ended, and that no other is.

    A workflow that has ended `n` scopes has therefore ended exactly those numbered up to `n`, even after a reset or a
    restart has made it take another path. So it can tell a key that it has used from one that only an abandoned run
    has, while it carries just `n` across continue-as-new.
    """
    connection.exec_driver_sql(
        """
        WITH displaced AS (
            UPDATE stepwell.scopes SET number = NULL WHERE number = %(number)s AND saga_id = %(saga)s AND key <> %(key)s
        )
        UPDATE stepwell.scopes SET number = %(number)s WHERE saga_id = %(saga)s AND key = %(key)s
        """,
        {"saga": saga_id, "key": key, "number": number},
    )


def archived(connection: Connection, saga_id: str) -> set[str]:
    """Return the keys of the saga's scopes that have been pruned."""
    query = "SELECT key FROM stepwell.scopes WHERE saga_id = %s AND archive IS NOT NULL"
    return set(connection.exec_driver_sql(query, (saga_id,)).scalars())


def adopt_message_keys(connection: Connection, saga_id: str, run_began: datetime) -> bool:
    """Return whether a run's handlers may key their calls by message, and if so keep older workers from the saga.

    They may not if an older worker has worked on the saga since the run began. It may have committed a handler's call
    under a numbered key and died, and the same call under another key would then happen twice.
    """
    query = """
        WITH saga AS (
            SELECT id, format, coalesce(older_worker_at < %(began)s, true) AS may FROM stepwell.sagas
            WHERE id = %(saga)s FOR UPDATE
        ), adopted AS (
            UPDATE stepwell.sagas SET format = 2 WHERE id = (SELECT id FROM saga WHERE may AND format = 1)
        )
        SELECT coalesce((SELECT may FROM saga), true)
    """
    return bool(connection.exec_driver_sql(query, {"saga": saga_id, "began": run_began}).scalar())
