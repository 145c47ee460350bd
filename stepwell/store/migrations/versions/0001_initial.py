"""Stepwell's tables.

Users' values are JSON in `text` columns, because `jsonb` rejects NUL and reorders keys.
"""

from alembic import op

revision = "0001"
down_revision = None

SCHEMA = """
CREATE TABLE stepwell.installation (
    only_row  boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    namespace text NOT NULL
);

-- One row for each workflow id: its lock, its fence, and the head of its chain of checkpoints.
-- Every commit updates it, so it keeps free space and has no index on a column that changes.
CREATE TABLE stepwell.sagas (
    id               text PRIMARY KEY,
    workflow_type    text NOT NULL,
    input_digest     text,
    status           text NOT NULL DEFAULT 'mirrored'
                     CHECK (status IN ('mirrored', 'running', 'completed', 'undoing', 'undone')),
    no_return        text,
    cause            jsonb,
    pending          jsonb NOT NULL DEFAULT '{}',
    attention        jsonb NOT NULL DEFAULT '{}',
    seq              integer NOT NULL DEFAULT 0,
    state            text NOT NULL DEFAULT '{}',
    channel_versions jsonb NOT NULL DEFAULT '{}',
    checkpoint_id    text,
    chain_key        text,
    created_at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    updated_at       timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (fillfactor = 70);
CREATE INDEX sagas_by_age ON stepwell.sagas (created_at);

CREATE VIEW stepwell.saga_summaries AS
SELECT id, workflow_type,
       CASE WHEN attention <> '{}' THEN 'needs_attention' WHEN pending <> '{}' THEN 'waiting' ELSE status END AS status,
       cause, pending AS waiting_for, attention, created_at, updated_at
FROM stepwell.sagas;

-- A row is inserted empty, which claims its key, and is filled in before the same transaction commits.
CREATE TABLE stepwell.journal (
    saga_id       text NOT NULL,
    key           text NOT NULL,
    seq           integer,
    kind          text,
    name          text,
    version       integer,
    outcome       text,
    has_undo      boolean,
    arguments     text,
    result        text,
    checkpoint_id text,
    at            timestamptz,
    PRIMARY KEY (saga_id, key)
) WITH (fillfactor = 85);

CREATE FUNCTION stepwell.refuse_early_commit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM stepwell.journal WHERE saga_id = NEW.saga_id AND key = NEW.key AND outcome IS NULL) THEN
        RAISE EXCEPTION 'a step cannot commit by itself; Stepwell commits when it returns' USING ERRCODE = 'SW001';
    END IF;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER refuse_early_commit AFTER INSERT ON stepwell.journal
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stepwell.refuse_early_commit();

-- Attempts that failed for some other reason than an outage. Written outside the attempt, which rolls back.
CREATE TABLE stepwell.failures (
    saga_id text NOT NULL,
    key     text NOT NULL,
    count   integer NOT NULL,
    message text NOT NULL,
    PRIMARY KEY (saga_id, key)
);

CREATE TABLE stepwell.approvals (
    saga_id        text NOT NULL,
    id             text NOT NULL,
    key            text NOT NULL,
    name           text NOT NULL,
    subject        text NOT NULL,
    subject_digest text NOT NULL,
    takes_unnamed  boolean NOT NULL,
    requested_at   timestamptz NOT NULL,
    expires_at     timestamptz,
    outcome        text CHECK (outcome IN ('approved', 'rejected', 'expired', 'withdrawn')),
    decided_by     text,
    reason         text,
    decided_at     timestamptz,
    PRIMARY KEY (saga_id, id)
);

-- From id to payload, these are the columns that Debezium's outbox router expects.
CREATE TABLE stepwell.outbox (
    position      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id            uuid NOT NULL DEFAULT gen_random_uuid(),
    aggregatetype text NOT NULL,
    aggregateid   text NOT NULL,
    type          text NOT NULL,
    payload       jsonb NOT NULL,
    created_at    timestamptz NOT NULL DEFAULT clock_timestamp()
);
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(SCHEMA)
