-- What a value's JSON leaves out: see `values/notes.py`. A worker of format 1 neither reads nor writes these.
ALTER TABLE stepwell.journal ADD notes text;
ALTER TABLE stepwell.effects ADD notes text;
ALTER TABLE stepwell.inbox ADD notes text;

-- Every handler that has run on this database, by its app's sink. A relay that lacks one keeps its events for it.
CREATE TABLE stepwell.handlers (
    sink        text NOT NULL,
    name        text NOT NULL,
    event_type  text NOT NULL,
    replies     boolean NOT NULL,
    -- False once an operator has said that it will not come back.
    is_expected boolean NOT NULL,
    PRIMARY KEY (sink, name, event_type)
);

-- In milliseconds, for one transaction. A shorter limit that the connection has already is the user's own, and stands.
CREATE FUNCTION stepwell.set_timeouts(whole bigint, for_locks bigint) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN concat(
        set_config('idle_in_transaction_session_timeout', whole::text, true),
        set_config('tcp_user_timeout', whole::text, true),
        CASE WHEN current_setting('statement_timeout')::interval NOT BETWEEN '1 ms' AND whole * interval '1 ms'
             THEN set_config('statement_timeout', whole::text, true) END,
        CASE WHEN current_setting('lock_timeout')::interval NOT BETWEEN '1 ms' AND for_locks * interval '1 ms'
             THEN set_config('lock_timeout', for_locks::text, true) END
    );
END $$;

-- A user's code shares Stepwell's transaction, and may change its settings. These functions keep the two apart.
CREATE FUNCTION stepwell.current_settings() RETURNS text LANGUAGE sql AS $$
    SELECT ARRAY[
        current_setting('search_path'), current_setting('session_replication_role'),
        current_setting('synchronous_commit'), current_setting('statement_timeout'), current_setting('lock_timeout')
    ]::text
$$;

CREATE FUNCTION stepwell.save_settings() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN set_config('stepwell.own_user', current_setting('session_authorization'), true)
        || set_config('stepwell.own_role', current_setting('role'), true)
        || set_config('stepwell.own_settings', stepwell.current_settings(), true);
END $$;

-- The first three are put back for the whole session, since the code may have set them for the whole session.
CREATE FUNCTION stepwell.restore_settings() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF set_config('stepwell.step_settings', stepwell.current_settings(), true) <> current_setting('stepwell.own_settings')
    THEN
        PERFORM set_config(name, own, place > 3) FROM unnest(
            '{search_path,session_replication_role,synchronous_commit,statement_timeout,lock_timeout}'::text[],
            current_setting('stepwell.own_settings')::text[]
        ) WITH ORDINALITY AS setting (name, own, place) WHERE current_setting(name) <> own;
    END IF;
END $$;

CREATE FUNCTION stepwell.restore_step_settings() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('stepwell.step_settings') <> current_setting('stepwell.own_settings')
        OR current_setting('stepwell.step_user') <> current_setting('stepwell.own_user')
        OR current_setting('stepwell.step_role') <> current_setting('stepwell.own_role')
    THEN
        -- Stepwell's own deferred trigger runs now, while it still has Stepwell's role.
        SET CONSTRAINTS stepwell.refuse_early_commit IMMEDIATE;
        PERFORM set_config(name, theirs, true) FROM unnest(
            '{search_path,session_replication_role,session_authorization,role}'::text[],
            (current_setting('stepwell.step_settings')::text[])[1:2]
                || ARRAY[current_setting('stepwell.step_user'), current_setting('stepwell.step_role')]
        ) AS setting (name, theirs) WHERE current_setting(name) <> theirs;
    END IF;
END $$;

-- As before, and it gives the saga's workflow type too.
CREATE OR REPLACE FUNCTION stepwell.claim(claims jsonb, completing text) RETURNS json
LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    heads json;
    claimed json;
    calls json;
BEGIN
    WITH locked AS (
        INSERT INTO stepwell.sagas (id, workflow_type)
        SELECT DISTINCT ON (saga_id) * FROM jsonb_to_recordset(claims) AS claim (saga_id text, workflow_type text)
        ORDER BY saga_id
        ON CONFLICT (id) DO UPDATE SET updated_at = clock_timestamp()
        RETURNING id, input_digest, status, no_return, cause, pending, attention, seq, state, channel_versions,
                  checkpoint_id, chain_key, trace, depth, position, is_forgotten, archive, updated_at, workflow_type
    )
    SELECT json_agg(locked) INTO heads FROM locked;
    WITH inserted AS (
        INSERT INTO stepwell.journal (saga_id, key)
        SELECT * FROM jsonb_to_recordset(claims) AS claim (saga_id text, key text)
        ON CONFLICT DO NOTHING
        RETURNING saga_id, key
    )
    SELECT json_agg(ARRAY[saga_id, key]) INTO claimed FROM inserted;
    IF completing IS NOT NULL THEN
        SELECT json_agg(key) INTO calls FROM stepwell.journal
        WHERE saga_id = completing AND kind IN ('step', 'request', 'reservation') AND key !~ '^undo-[0-9]+:';
    END IF;
    RETURN json_build_array(heads, claimed, calls);
END $$;

-- As before, with the notes, the type of the workflow that opened the saga, and the checkpoints' namespace.
CREATE OR REPLACE FUNCTION stepwell.record(
    count integer, heads json, entries json, links json, blobs json, events jsonb, starts json
) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    filled integer;
    shared text[];
BEGIN
    UPDATE stepwell.journal
    SET seq = given.seq, kind = given.kind, name = given.name, version = given.version, outcome = given.outcome,
        has_undo = given.has_undo, is_final = given.is_final, arguments = given.arguments, result = given.result,
        checkpoint_id = given.checkpoint_id, at = given.at, notes = given.notes
    FROM json_populate_recordset(NULL::stepwell.journal, entries) AS given,
    LATERAL (
        SELECT ctid FROM stepwell.journal WHERE saga_id = given.saga_id AND key = given.key AND outcome IS NULL OFFSET 0
    ) AS claimed
    WHERE journal.ctid = claimed.ctid;
    GET DIAGNOSTICS filled = ROW_COUNT;
    IF filled <> count THEN
        RAISE EXCEPTION 'it rolled back the transaction that Stepwell had opened for it' USING ERRCODE = 'SW001';
    END IF;

    UPDATE stepwell.sagas
    SET input_digest = given.input_digest, status = given.status, no_return = given.no_return, cause = given.cause,
        pending = given.pending, attention = given.attention, seq = given.seq, state = given.state,
        channel_versions = given.channel_versions, checkpoint_id = given.checkpoint_id, chain_key = given.chain_key,
        trace = given.trace, depth = given.depth, position = given.position,
        workflow_type = coalesce(given.workflow_type, sagas.workflow_type)
    FROM json_populate_recordset(NULL::stepwell.sagas, heads) AS given,
    LATERAL (SELECT ctid FROM stepwell.sagas WHERE id = given.id OFFSET 0) AS locked
    WHERE sagas.ctid = locked.ctid;

    -- LangGraph takes a thread's latest checkpoint for its state. So where that is not the saga's own, the saga goes on
    -- under a namespace of its own.
    WITH link AS (
        SELECT link.*, CASE
            WHEN first_value(latest.id IS DISTINCT FROM parent_id) OVER (PARTITION BY saga_id ORDER BY link.id)
            THEN 'stepwell' ELSE ''
        END AS namespace
        FROM json_to_recordset(links) AS link (saga_id text, id text, parent_id text, checkpoint jsonb, metadata jsonb)
        LEFT JOIN LATERAL (
            SELECT checkpoint_id AS id FROM checkpoints WHERE thread_id = saga_id AND checkpoint_ns = ''
            ORDER BY checkpoint_id DESC LIMIT 1
        ) AS latest ON true
    ), inserted AS (
        INSERT INTO checkpoints (thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata)
        SELECT saga_id, namespace, id, parent_id, checkpoint, metadata FROM link
    )
    SELECT array_agg(saga_id) INTO shared FROM link WHERE namespace <> '';
    IF shared IS NOT NULL THEN
        -- The channels that the saga wrote before it moved. A blob's version ends in the id of its checkpoint.
        INSERT INTO checkpoint_blobs (thread_id, checkpoint_ns, channel, version, type, blob)
        SELECT thread_id, 'stepwell', channel, version, type, blob FROM checkpoint_blobs
        JOIN stepwell.sagas ON id = thread_id AND channel_versions->>channel = version
        WHERE thread_id = ANY(shared) AND checkpoint_ns = ''
        ON CONFLICT DO NOTHING;
    END IF;
    IF blobs IS NOT NULL THEN
        INSERT INTO checkpoint_blobs (thread_id, checkpoint_ns, channel, version, type, blob)
        SELECT saga_id, CASE WHEN saga_id = ANY(shared) THEN 'stepwell' ELSE '' END, channel, version, type,
               decode(data, 'base64')
        FROM json_to_recordset(blobs) AS blob (saga_id text, channel text, version text, type text, data text);
    END IF;
    IF events IS NOT NULL THEN
        PERFORM stepwell.emit(events);
    END IF;
    IF starts IS NOT NULL THEN
        INSERT INTO stepwell.starts AS known SELECT * FROM json_populate_recordset(NULL::stepwell.starts, starts)
        ON CONFLICT (saga_id) DO UPDATE SET input = excluded.input WHERE known.input IS NULL;
    END IF;
END $$;
