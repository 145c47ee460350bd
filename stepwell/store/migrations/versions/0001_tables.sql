-- Users' values are JSON in `text` columns, because `jsonb` rejects NUL and reorders keys. One that begins with
-- `~` is packed: see `vault/packing.py`.

CREATE TABLE stepwell.installation (
    only_row  boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    namespace text NOT NULL,
    -- In effects' idempotency keys, so that two installations can share an account with a provider.
    id        uuid NOT NULL DEFAULT gen_random_uuid()
);

-- One row for each workflow id: its lock, its fence, and the head of its chain of checkpoints.
-- Every commit updates it, so it keeps free space and has no index on a column that most commits change.
CREATE TABLE stepwell.sagas (
    id               text PRIMARY KEY,
    workflow_type    text NOT NULL,
    input_digest     text,
    status           text NOT NULL DEFAULT 'mirrored'
                     CHECK (status IN ('mirrored', 'running', 'completed', 'undoing', 'undone', 'dismissed')),
    no_return        text,
    cause            jsonb,
    pending          jsonb NOT NULL DEFAULT '{}',
    attention        jsonb NOT NULL DEFAULT '{}',
    seq              integer NOT NULL DEFAULT 0,
    state            text NOT NULL DEFAULT '{}',
    channel_versions jsonb NOT NULL DEFAULT '{}',
    checkpoint_id    text,
    chain_key        text,
    -- The W3C traceparent of its first span.
    trace            text,
    -- Its rounds of undoing: its own, and each recovery's.
    depth            integer NOT NULL DEFAULT 0,
    -- How far its workflow had got at its latest commit, which tells a buffered checkpoint that it is too late.
    position         jsonb DEFAULT '[0, 0]',
    is_forgotten     boolean NOT NULL DEFAULT false,
    -- The object that has its other rows. This one stays, so that its id cannot be used again.
    archive          text,
    created_at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    updated_at       timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (fillfactor = 70);
CREATE INDEX sagas_by_age ON stepwell.sagas (created_at);
CREATE INDEX sagas_at_hand ON stepwell.sagas (created_at) WHERE archive IS NULL;
CREATE INDEX sagas_in_trouble ON stepwell.sagas (id) WHERE archive IS NULL AND (attention <> '{}' OR cause IS NOT NULL);

-- A saga's key, wrapped by a master key. A client may make one before the saga has a row.
-- Of a key that was destroyed only the id stays, which tells it from one that is lost or in another database.
CREATE TABLE stepwell.keys (
    id      uuid PRIMARY KEY,
    saga_id text UNIQUE,
    master  text,
    wrapped bytea
);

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
    is_final      boolean,
    arguments     text,
    result        text,
    checkpoint_id text,
    at            timestamptz,
    -- A fork begins with copies of its parent's rows, which have no place in its own sequence.
    inherited_from text,
    PRIMARY KEY (saga_id, key)
) WITH (fillfactor = 85);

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
CREATE INDEX approvals_waiting ON stepwell.approvals (requested_at) WHERE outcome IS NULL;

-- What it takes to start a saga's workflow again when Temporal has forgotten it.
CREATE TABLE stepwell.starts (saga_id text PRIMARY KEY, task_queue text NOT NULL, state_model text, input text);

CREATE TABLE stepwell.forks (parent_id text, saga_id text, PRIMARY KEY (parent_id, saga_id));

-- The attempts between an effect's reservation and its record. `store/effects.py` explains the columns.
CREATE TABLE stepwell.effects (
    saga_id         text NOT NULL,
    key             text NOT NULL,
    name            text NOT NULL,
    provider_key    text NOT NULL,
    attempts        integer NOT NULL,
    unsettled       integer[] NOT NULL,
    settled_through integer NOT NULL,
    verified        integer NOT NULL,
    key_since       timestamptz,
    sent_at         timestamptz,
    deadline        timestamptz,
    in_flight       boolean NOT NULL,
    not_before      timestamptz,
    failures        integer NOT NULL,
    error           text,
    ruling          text CHECK (ruling IN ('retry', 'give_up')),
    finding         text,
    recorded        boolean NOT NULL,
    PRIMARY KEY (saga_id, key)
) WITH (fillfactor = 70);

CREATE TABLE stepwell.leases (
    name       text PRIMARY KEY,
    saga_id    text NOT NULL,
    key        text NOT NULL,
    ttl        interval NOT NULL,
    expires_at timestamptz NOT NULL,
    UNIQUE (saga_id, key)
) WITH (fillfactor = 70);

-- From id to payload, these are the columns that Debezium's outbox router expects.
CREATE TABLE stepwell.outbox (
    position      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id            uuid NOT NULL DEFAULT gen_random_uuid(),
    aggregatetype text NOT NULL,
    aggregateid   text NOT NULL,
    type          text NOT NULL,
    payload       jsonb NOT NULL,
    headers       jsonb NOT NULL DEFAULT '{}',
    created_at    timestamptz NOT NULL DEFAULT clock_timestamp()
);
