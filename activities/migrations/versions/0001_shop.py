"""The shop's tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "accounts",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("balance", sa.Numeric, nullable=False, server_default="0"),
        sa.Column("version", sa.Integer, nullable=False, server_default="1"),
    )
    # Or a writer that knows nothing of versions would have its change overwritten by one that trusts them.
    op.execute(
        """
        CREATE FUNCTION raise_version() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN
            NEW.version := OLD.version + 1;
            RETURN NEW;
        END $$;
        CREATE TRIGGER raise_version BEFORE UPDATE ON accounts FOR EACH ROW
            WHEN (NEW.balance <> OLD.balance AND NEW.version = OLD.version) EXECUTE FUNCTION raise_version();
        """
    )
    op.create_table(
        "inventory",
        sa.Column("sku", sa.Text, primary_key=True),
        sa.Column("available", sa.Integer, nullable=False, server_default="0"),
        sa.CheckConstraint("available >= 0", name="stock_is_not_negative"),
    )
    op.create_table(
        "orders",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("status", sa.Text, nullable=False, server_default="pending"),
        sa.Column("reason", sa.Text),
        sa.Column("customer_id", sa.Text),
        sa.Column("total", sa.Numeric),
        sa.Column("workflow_id", sa.Text),
        sa.Column("payment_intent", sa.Text),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
    )
    op.create_table(
        "transfers",
        sa.Column("reference", sa.Text, primary_key=True),
        sa.Column("id", sa.Uuid, nullable=False, server_default=sa.func.gen_random_uuid()),
        sa.Column("from_account", sa.Text, nullable=False),
        sa.Column("to_account", sa.Text, nullable=False),
        sa.Column("amount", sa.Numeric, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
    )
