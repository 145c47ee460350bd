-- `format` is 2 once a saga has a scope, or has keyed a handler's calls by their message. An older worker knows of
-- neither, and would undo final scopes or commit past a scope's fence, so `claim` refuses it such a saga.
ALTER TABLE stepwell.sagas
    ADD format smallint NOT NULL DEFAULT 1,
    -- When an older worker last locked the row. The rows that are here already were all written by one.
    ADD older_worker_at timestamptz DEFAULT now(),
    -- The open scopes that message handlers began, each with its message's id.
    ADD handler_scopes jsonb;
ALTER TABLE stepwell.sagas ALTER older_worker_at DROP DEFAULT;

-- What the latest run that was continued as new began with, so that a recovery need not go back to the first.
ALTER TABLE stepwell.starts ADD continuation text;

-- One row for each scope. `store/scopes.py` explains the columns. It is written only under its saga's lock.
CREATE TABLE stepwell.scopes (
    saga_id    text NOT NULL,
    key        text NOT NULL,
    parent     text NOT NULL,
    is_final   boolean NOT NULL,
    message_id text,
    status     text NOT NULL CHECK (status IN ('running', 'completed', 'undoing', 'undone')),
    no_return  text,
    cause      jsonb,
    number     bigint,
    ended_at   timestamptz,
    -- The object that has its journal rows and checkpoints. The ids of those stay here, as proof that they committed.
    archive    text,
    archived_checkpoints uuid[],
    -- In this order, it cannot be chosen over the next index, and then be read through all of a saga's scopes.
    PRIMARY KEY (key, saga_id)
) WITH (fillfactor = 85);
CREATE INDEX scopes_by_parent ON stepwell.scopes (saga_id, parent);
CREATE INDEX scopes_by_number ON stepwell.scopes (number, saga_id) WHERE number IS NOT NULL;
CREATE INDEX scopes_to_prune ON stepwell.scopes (saga_id, ended_at)
    WHERE archive IS NULL AND (status = 'undone' OR status = 'completed' AND is_final);

-- The journal keys of each scope. An index on the journal would have blocked every step while it was built.
CREATE TABLE stepwell.scope_entries (
    saga_id text NOT NULL,
    scope   text NOT NULL,
    key     text NOT NULL,
    PRIMARY KEY (saga_id, scope, key)
);

-- As before, and a saga's row comes with the rows of the claims' `scopes` and of all the scopes around those.
CREATE OR REPLACE FUNCTION stepwell.claim(claims jsonb, completing text) RETURNS json
LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    is_older boolean := NOT claims->0 ? 'scopes';
    heads json;
    latest_format smallint;
    claimed json;
    calls json;
    enclosing json;
BEGIN
    WITH locked AS (
        INSERT INTO stepwell.sagas AS saga (id, workflow_type, older_worker_at)
        SELECT DISTINCT ON (saga_id) *, CASE WHEN is_older THEN clock_timestamp() END
        FROM jsonb_to_recordset(claims) AS claim (saga_id text, workflow_type text)
        ORDER BY saga_id
        ON CONFLICT (id) DO UPDATE
        SET updated_at = clock_timestamp(), older_worker_at = coalesce(excluded.older_worker_at, saga.older_worker_at)
        RETURNING id, input_digest, status, no_return, cause, pending, attention, seq, state, channel_versions,
                  checkpoint_id, chain_key, trace, depth, position, is_forgotten, archive, updated_at, workflow_type,
                  format, handler_scopes,
                  (SELECT id FROM stepwell.installation WHERE only_row) AS installation,
                  ARRAY(
                      SELECT wanted
                      FROM jsonb_to_recordset(claims) AS claim (saga_id text, known text[]), unnest(known) AS wanted
                      WHERE claim.saga_id = saga.id
                        AND CASE WHEN wanted = saga.checkpoint_id THEN false
                                 ELSE NOT stepwell.has_commit(saga.id, wanted) END
                  ) AS missing
    )
    SELECT json_agg(locked), max(format) INTO heads, latest_format FROM locked;
    IF latest_format > 1 THEN
        IF is_older THEN
            -- An older worker takes this code for an outage, so Temporal retries until a newer worker has the call.
            RAISE EXCEPTION 'this saga needs a worker with a newer Stepwell' USING ERRCODE = 'cannot_connect_now';
        END IF;
        WITH RECURSIVE chain AS (
            SELECT scope.* FROM jsonb_to_recordset(claims) AS claim (saga_id text, scopes text[]), unnest(scopes) AS wanted,
            LATERAL (SELECT * FROM stepwell.scopes WHERE saga_id = claim.saga_id AND key = wanted OFFSET 0) AS scope
            UNION
            SELECT scope.* FROM chain,
            LATERAL (SELECT * FROM stepwell.scopes WHERE saga_id = chain.saga_id AND key = chain.parent OFFSET 0) AS scope
        )
        SELECT json_agg(chain) INTO enclosing FROM chain;
    END IF;
    WITH inserted AS (
        INSERT INTO stepwell.journal (saga_id, key)
        SELECT * FROM jsonb_to_recordset(claims) AS claim (saga_id text, key text)
        ON CONFLICT DO NOTHING
        RETURNING saga_id, key
    )
    SELECT json_agg(ARRAY[saga_id, key]) INTO claimed FROM inserted;
    IF completing IS NOT NULL AND latest_format = 1 THEN
        SELECT json_agg(key) INTO calls FROM stepwell.journal
        WHERE saga_id = completing AND kind IN ('step', 'request', 'reservation') AND key !~ '^undo-[0-9]+:';
    END IF;
    RETURN CASE WHEN is_older THEN json_build_array(heads, claimed, calls)
                ELSE json_build_array(heads, claimed, calls, enclosing) END;
END $$;

-- `record`, and with it what only a saga with scopes has to write.
CREATE FUNCTION stepwell.record_with_scopes(
    count integer, heads json, entries json, links json, blobs json, events jsonb, starts json,
    scopes json, scope_entries json
) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    PERFORM stepwell.record(count, heads, entries, links, blobs, events, starts);
    IF scopes IS NOT NULL THEN
        INSERT INTO stepwell.scopes SELECT * FROM json_populate_recordset(NULL::stepwell.scopes, scopes)
        ON CONFLICT (saga_id, key) DO UPDATE
        SET parent = excluded.parent, is_final = excluded.is_final, message_id = excluded.message_id,
            status = excluded.status, no_return = excluded.no_return, cause = excluded.cause,
            ended_at = excluded.ended_at;
        UPDATE stepwell.sagas SET format = given.format, handler_scopes = given.handler_scopes
        FROM json_to_recordset(heads) AS given (id text, format smallint, handler_scopes jsonb),
        LATERAL (SELECT ctid FROM stepwell.sagas WHERE id = given.id OFFSET 0) AS locked
        WHERE sagas.ctid = locked.ctid
          AND (sagas.format, sagas.handler_scopes) IS DISTINCT FROM (given.format, given.handler_scopes);
    END IF;
    IF scope_entries IS NOT NULL THEN
        INSERT INTO stepwell.scope_entries SELECT * FROM json_populate_recordset(NULL::stepwell.scope_entries, scope_entries);
    END IF;
END $$;

-- Nearly all of a saga's scopes have one parent, so Postgres's statistics would otherwise make it scan the table.
CREATE FUNCTION stepwell.scopes_inside(saga text, around text) RETURNS SETOF stepwell.scopes
LANGUAGE sql STABLE ROWS 2 {on_indexes} AS $$
    SELECT * FROM stepwell.scopes WHERE saga_id = saga AND parent = around
$$;

-- The keys of a scope and of those inside it, at any depth. '' is the saga. A final scope is left out, with all that is
-- inside it, once it has completed or has passed a point of no return. With `no_finals`, it is always left out.
CREATE FUNCTION stepwell.scope_family(saga text, outermost text, no_finals boolean) RETURNS SETOF text
LANGUAGE sql STABLE ROWS 2 {on_indexes} AS $$
    WITH RECURSIVE family (key) AS (
        SELECT outermost
        UNION
        SELECT inside.key FROM family, stepwell.scopes_inside(saga, family.key) AS inside
        WHERE NOT (is_final AND (no_finals OR status = 'completed' OR no_return IS NOT NULL))
    )
    SELECT key FROM family
$$;

-- The journal rows of some of a saga's scopes, each found by its primary key.
CREATE FUNCTION stepwell.journal_of_scopes(saga text, keys text[]) RETURNS SETOF stepwell.journal
LANGUAGE sql STABLE ROWS 10 {on_indexes} AS $$
    SELECT entry.* FROM unnest(keys) AS wanted,
    LATERAL (SELECT key FROM stepwell.scope_entries WHERE saga_id = saga AND scope = wanted OFFSET 0) AS listed,
    LATERAL (SELECT * FROM stepwell.journal WHERE saga_id = saga AND key = listed.key OFFSET 0) AS entry
$$;

-- As before, and a checkpoint counts that was pruned with its scope.
CREATE OR REPLACE FUNCTION stepwell.has_commit(saga text, wanted text) RETURNS boolean
LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM stepwell.sagas WHERE id = saga AND seq > 0) THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM checkpoints WHERE thread_id = saga AND checkpoint_ns = '' AND checkpoint_id = wanted)
        OR EXISTS (SELECT FROM stepwell.journal WHERE saga_id = saga AND checkpoint_id = wanted)
        OR EXISTS (SELECT FROM stepwell.scopes WHERE saga_id = saga AND wanted = ANY(archived_checkpoints::text[]));
END $$;
