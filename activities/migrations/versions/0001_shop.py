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
        sa.Column("email", sa.Text),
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
        sa.Column("lines", sa.JSON),
        sa.Column("paid_by", sa.Text),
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
    op.create_table(
        "refunds",
        sa.Column("workflow_id", sa.Text, primary_key=True),
        sa.Column("order_id", sa.Text, nullable=False, index=True),
        sa.Column("status", sa.Text, nullable=False, server_default="reserved"),
        sa.Column("units", sa.JSON, nullable=False),
        sa.Column("amount", sa.Numeric, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
    )
    op.create_table(
        "crm_records",
        sa.Column("workflow_id", sa.Text, primary_key=True),
        sa.Column("contact", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("note", sa.Text, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
    )
    op.create_table(
        "calendar_slots",
        sa.Column("workflow_id", sa.Text, primary_key=True),
        sa.Column("owner", sa.Text, nullable=False),
        sa.Column("topic", sa.Text, nullable=False),
        sa.Column("starts_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("ends_at", sa.DateTime(timezone=True), nullable=False),
        sa.Index("calendar_slots_by_owner", "owner", "ends_at"),
    )
    op.create_table(
        "email_drafts",
        sa.Column("workflow_id", sa.Text, primary_key=True),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
    )
