"""The `stepwell.approval_waits` table, which says whether anything will act on an approval.

An approval has a row only if a handler asked for it last, or while the workflow has yet to read what someone approved.
Every write is made under the saga's lock.
"""

from sqlalchemy import Connection

from stepwell.store.approvals import COLUMNS, ApprovalRow


def mark_unread(connection: Connection, saga_id: str, approval_id: str) -> None:
    """Note that someone approves without the workflow, which has yet to learn of it."""
    query = """
        INSERT INTO stepwell.approval_waits (saga_id, id, is_unread) VALUES (%s, %s, true)
        ON CONFLICT (saga_id, id) DO UPDATE SET is_unread = true
    """
    connection.exec_driver_sql(query, (saga_id, approval_id))


def mark_handler_waiting(connection: Connection, saga_id: str, approval_id: str) -> None:
    """Note that a handler has asked about an approval, and is told how it stands."""
    query = """
        INSERT INTO stepwell.approval_waits (saga_id, id, handler) VALUES (%s, %s, 'running')
        ON CONFLICT (saga_id, id) DO UPDATE SET is_unread = false, handler = 'running'
    """
    connection.exec_driver_sql(query, (saga_id, approval_id))


def clear(connection: Connection, saga_id: str, approval_id: str) -> bool:
    """Remove an approval's row, and return whether it had one."""
    query = "DELETE FROM stepwell.approval_waits WHERE saga_id = %s AND id = %s RETURNING id"
    return connection.exec_driver_sql(query, (saga_id, approval_id)).first() is not None


def approved_and_unread(connection: Connection, saga_id: str) -> list[ApprovalRow]:
    """Return the saga's approvals that were approved after its workflow last asked about them."""
    query = f"""
        SELECT {COLUMNS} FROM stepwell.approval_waits JOIN stepwell.approvals USING (saga_id, id)
        WHERE saga_id = %s AND is_unread AND outcome = 'approved' ORDER BY decided_at
    """
    return [ApprovalRow(*row) for row in connection.exec_driver_sql(query, (saga_id,))]


def mark_handlers_gone(connection: Connection, saga_id: str) -> None:
    """Note that the handlers which waited for the saga's approvals have ended with their run."""
    query = "UPDATE stepwell.approval_waits SET handler = 'gone' WHERE saga_id = %s AND handler = 'running'"
    connection.exec_driver_sql(query, (saga_id,))


def handler_is_gone(connection: Connection, saga_id: str, approval_id: str) -> bool:
    """Return whether nothing has asked for an approval since `mark_handlers_gone` marked it."""
    query = "SELECT handler = 'gone' FROM stepwell.approval_waits WHERE saga_id = %s AND id = %s"
    return bool(connection.exec_driver_sql(query, (saga_id, approval_id)).scalar())
