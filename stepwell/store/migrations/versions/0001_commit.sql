-- The two halves of every commit. As functions they are planned once for each connection, as a prepared statement
-- would be, and unlike one they work through PgBouncer. Each takes a list, so that checkpoints can share a commit.

-- Lock each saga and claim its keys. The upsert waits for the saga's lock and then sees its latest row. Locks are taken
-- in order, so that two lists cannot deadlock. The journal's primary key decides each claim.
CREATE FUNCTION stepwell.claim(claims jsonb, completing text) RETURNS json LANGUAGE plpgsql {on_indexes} AS $$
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
                  checkpoint_id, chain_key, trace, depth, position, is_forgotten, archive, updated_at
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

-- Fill in the claimed journal rows, and write the sagas' rows, the checkpoints and the events with them. Each argument
-- is rows as JSON. A lateral subquery with an OFFSET cannot be reordered, so each row is found by its primary key even
-- if the plan was made while the table was empty.
CREATE FUNCTION stepwell.record(
    count integer, heads json, entries json, links json, blobs json, events jsonb, starts json
) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    filled integer;
BEGIN
    UPDATE stepwell.journal
    SET seq = given.seq, kind = given.kind, name = given.name, version = given.version, outcome = given.outcome,
        has_undo = given.has_undo, is_final = given.is_final, arguments = given.arguments, result = given.result,
        checkpoint_id = given.checkpoint_id, at = given.at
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
        trace = given.trace, depth = given.depth, position = given.position
    FROM json_populate_recordset(NULL::stepwell.sagas, heads) AS given,
    LATERAL (SELECT ctid FROM stepwell.sagas WHERE id = given.id OFFSET 0) AS locked
    WHERE sagas.ctid = locked.ctid;

    INSERT INTO checkpoints (thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata)
    SELECT saga_id, '', id, parent_id, checkpoint, metadata
    FROM json_to_recordset(links) AS link (saga_id text, id text, parent_id text, checkpoint jsonb, metadata jsonb);
    IF blobs IS NOT NULL THEN
        INSERT INTO checkpoint_blobs (thread_id, checkpoint_ns, channel, version, type, blob)
        SELECT saga_id, '', channel, version, type, decode(data, 'base64')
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

CREATE FUNCTION stepwell.emit(events jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO stepwell.outbox (id, aggregatetype, aggregateid, type, payload, headers)
    SELECT (event->>'id')::uuid, event->>'aggregatetype', event->>'aggregateid', event->>'type', event->'payload',
           event->'headers'
    FROM jsonb_array_elements(events) WITH ORDINALITY AS emitted (event, place)
    ORDER BY place;
END $$;

CREATE FUNCTION stepwell.refuse_early_commit() RETURNS trigger LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    IF EXISTS (SELECT FROM stepwell.journal WHERE saga_id = NEW.saga_id AND key = NEW.key AND outcome IS NULL) THEN
        RAISE EXCEPTION 'a step cannot commit by itself; Stepwell commits when it returns' USING ERRCODE = 'SW001';
    END IF;
    RETURN NULL;
END $$;

-- A mirrored checkpoint needs no such guard, since no user's code is given its connection.
CREATE CONSTRAINT TRIGGER refuse_early_commit AFTER INSERT ON stepwell.journal DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (NOT starts_with(NEW.key, 'checkpoint:')) EXECUTE FUNCTION stepwell.refuse_early_commit();
