"""The `stepwell.approvals` table. Every write to it is made under the saga's lock."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection

from stepwell.protocol.messages import Verdict
from stepwell.store.keys import PayloadCipher


@dataclass(frozen=True)
class ApprovalRow:
    """One approval's row. Each field is the column of the same name, and `outcome` is `None` while it is open."""

    saga_id: str
    id: str
    key: str
    name: str
    subject: str
    """What is to be approved, as JSON. Only `waiting` unpacks it; the other queries return it as stored."""
    subject_digest: str
    takes_unnamed: bool
    """Whether a decision that names no approval id counts for this approval."""
    requested_at: datetime
    expires_at: datetime | None
    outcome: Literal["approved", "rejected", "expired", "withdrawn"] | None = None
    decided_by: str | None = None
    reason: str | None = None
    decided_at: datetime | None = None


_NAMES = [field.name for field in fields(ApprovalRow)]
COLUMNS = ", ".join(_NAMES)


def insert(connection: Connection, row: ApprovalRow) -> None:
    """Add an approval, and pack its subject."""
    values = ", ".join(f"%({name})s" for name in _NAMES)
    stored = asdict(row) | {"subject": PayloadCipher(connection, row.saga_id).pack(row.subject)}
    connection.exec_driver_sql(f"INSERT INTO stepwell.approvals ({COLUMNS}) VALUES ({values})", stored)


def any_requested(connection: Connection, saga_id: str) -> bool:
    """Return whether the saga has ever requested an approval."""
    query = "SELECT EXISTS (SELECT FROM stepwell.approvals WHERE saga_id = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id,)).scalar())


def read(connection: Connection, saga_id: str, approval_id: str) -> ApprovalRow:
    """Return an approval that is known to exist, because the journal refers to it."""
    row = find(connection, saga_id, approval_id)
    assert row, "the journal names it"
    return row


def find(connection: Connection, saga_id: str, approval_id: str) -> ApprovalRow | None:
    """Return an approval, or `None` if there is no such approval."""
    query = f"SELECT {COLUMNS} FROM stepwell.approvals WHERE saga_id = %s AND id = %s"
    row = connection.exec_driver_sql(query, (saga_id, approval_id)).first()
    return ApprovalRow(*row) if row else None


def waiting(connection: Connection, limit: int, offset: int) -> list[ApprovalRow]:
    """Return a page of the open approvals that can be approved, oldest first, with their subjects unpacked."""
    query = f"""
        SELECT {COLUMNS} FROM stepwell.approvals LEFT JOIN stepwell.approval_waits USING (saga_id, id)
        WHERE outcome IS NULL AND coalesce(expires_at > now(), true) AND handler IS DISTINCT FROM 'gone'
        ORDER BY requested_at, id LIMIT %s OFFSET %s
    """
    rows = [ApprovalRow(*row) for row in connection.exec_driver_sql(query, (limit, offset))]
    cipher = PayloadCipher(connection)
    return [replace(row, subject=cipher.unpack(row.subject)) for row in rows]


def settle(
    connection: Connection, saga_id: str, ids: Sequence[str], verdict: Verdict, at: datetime
) -> list[ApprovalRow]:
    """Record a verdict on those of the approvals that are still open, and return their updated rows."""
    rows = connection.exec_driver_sql(
        f"""
        UPDATE stepwell.approvals SET outcome = %s, decided_by = %s, reason = %s, decided_at = %s
        WHERE saga_id = %s AND id = ANY(%s) AND outcome IS NULL
        RETURNING {COLUMNS}
        """,
        (verdict.outcome, verdict.by, verdict.reason, at, saga_id, list(ids)),
    )
    return [ApprovalRow(*row) for row in rows]
