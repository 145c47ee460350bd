"""Stepwell's tables and functions, which are in the SQL files beside this one."""

from pathlib import Path

from alembic import op

revision = "0001"
down_revision = None

# A function keeps its plans, and one that was made while a table was small must still do when it is huge.
ON_INDEXES = (
    "SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off "
    "SET jit = off SET plan_cache_mode = force_generic_plan"
)


def upgrade() -> None:
    for part in ("tables", "commit", "relay"):
        script = Path(__file__).with_name(f"{revision}_{part}.sql").read_text()
        op.get_bind().exec_driver_sql(script.replace("{on_indexes}", ON_INDEXES))
