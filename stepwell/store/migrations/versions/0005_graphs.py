"""What LangGraph programs and streams need. Each part is a SQL file beside this one."""

from pathlib import Path

from alembic import op

revision = "0005"
down_revision = "0004"

# As in the first migration, which gives the reason.
ON_INDEXES = (
    "SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off "
    "SET jit = off SET plan_cache_mode = force_generic_plan"
)


def upgrade() -> None:
    for part in sorted(Path(__file__).parent.glob(f"{revision}_*.sql")):
        op.get_bind().exec_driver_sql(part.read_text().replace("{on_indexes}", ON_INDEXES))
