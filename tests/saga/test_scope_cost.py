"""A scope and its steps read as many rows after 10,000 finished scopes as after 10."""

import pytest

from stepwell.testing import eventually
from tests.apps.ledger import add
from tests.guarantees.scope_calls import ScopeCalls

# Copies of the first scope's rows, since committing 10,000 would take minutes.
COPIES = """
    WITH copy AS (SELECT 'copy-' || n AS name, n FROM generate_series(1, %s) AS n),
    scopes AS (
        INSERT INTO stepwell.scopes (saga_id, key, parent, is_final, status, number, ended_at)
        SELECT saga_id, name, parent, is_final, status, 1000 + n, ended_at
        FROM stepwell.scopes, copy WHERE key = 'first'
    ), entries AS (
        INSERT INTO stepwell.scope_entries
        SELECT saga_id, name, replace(key, 'first', name) FROM stepwell.scope_entries, copy WHERE scope = 'first'
    ), links AS (
        INSERT INTO checkpoints (thread_id, checkpoint_ns, checkpoint_id, checkpoint, metadata)
        SELECT thread_id, '', '0' || name || checkpoint_id, '{}', '{}' FROM checkpoints, copy
        WHERE metadata->>'journal_key' LIKE 'first/%%'
    )
    INSERT INTO stepwell.journal (saga_id, key, seq, kind, name, outcome, has_undo, arguments, result)
    SELECT saga_id, replace(key, 'first', copy.name), seq, kind, journal.name, outcome, has_undo, arguments, result
    FROM stepwell.journal, copy WHERE key LIKE 'first/%%'
"""
ROWS_READ = """
    SELECT (SELECT sum(seq_tup_read) FROM pg_stat_user_tables) + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes)
"""
OTHER_SESSIONS = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"


async def rows_read_by_two_periods(database, number):
    """One is paid, and the other is undone."""

    async def counted():
        # A session reports its counts when it ends.
        await eventually(lambda: not database.value(OTHER_SESSIONS))
        return int(database.value(ROWS_READ))

    calls, before = ScopeCalls(database.app.plugin(database.url).runtime, "test"), await counted()
    paid, undone = ("first" if number == 1 else f"paid-{number}"), f"undone-{number}"
    for scope in (paid, undone):
        await calls.open("", scope, final=True)
        await calls.step(scope, add, 1, "a")
    assert (await calls.close(paid, "completed", {"add": 1}, number)).cause is None
    [step] = (await calls.begin_undo(undone, "declined")).steps
    await calls.undo(undone, step.key)
    assert (await calls.close(undone, "undone", number=number + 1)).cause is None
    await calls.runtime.database.close()
    return await counted() - before


@pytest.mark.slow
@pytest.mark.parametrize("statistics", ["none", "fresh"])
async def test_a_step_reads_no_more_rows_after_10_000_scopes_than_after_10(database, statistics):
    for number in range(1, 10, 2):
        after_few = await rows_read_by_two_periods(database, number)
    database.sql(COPIES, 10_000)
    if statistics == "fresh":
        database.sql("ANALYZE")

    after_many = await rows_read_by_two_periods(database, 11)

    assert 0 < after_many <= after_few * 1.5
