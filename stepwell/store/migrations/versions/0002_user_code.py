"""Notes on stored values, the settings of a user's code, threads that a graph shares, and the register of handlers."""

from pathlib import Path

from alembic import op

revision = "0002"
down_revision = "0001"

# As in the first migration, which gives the reason.
ON_INDEXES = (
    "SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off "
    "SET jit = off SET plan_cache_mode = force_generic_plan"
)


def upgrade() -> None:
    script = Path(__file__).with_suffix(".sql").read_text()
    op.get_bind().exec_driver_sql(script.replace("{on_indexes}", ON_INDEXES))
