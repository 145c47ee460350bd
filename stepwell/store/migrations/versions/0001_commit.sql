-- The two halves of every commit. As functions they are planned once for each connection, as a prepared statement
-- would be, and unlike one they work through PgBouncer. Each takes a list, so that checkpoints can share a commit.

-- Lock each saga and claim its key. The upsert waits for the saga's lock and then sees its latest row. The journal's
-- primary key decides the claim.
CREATE FUNCTION stepwell.claim(claims jsonb) RETURNS json LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    wanted jsonb;
    saga stepwell.sagas;
    is_ours boolean;
    calls json;
    heads json[];
BEGIN
    FOR place IN 0 .. jsonb_array_length(claims) - 1 LOOP
        wanted := claims->place;
        INSERT INTO stepwell.sagas (id, workflow_type) VALUES (wanted->>'saga_id', wanted->>'workflow_type')
        ON CONFLICT (id) DO UPDATE SET updated_at = clock_timestamp()
        RETURNING * INTO saga;
        INSERT INTO stepwell.journal (saga_id, key) VALUES (saga.id, wanted->>'key') ON CONFLICT DO NOTHING;
        is_ours := FOUND;
        IF wanted->>'key' = 'saga:completed' THEN
            SELECT json_agg(key) INTO calls FROM stepwell.journal
            WHERE saga_id = saga.id AND kind IN ('step', 'request', 'reservation') AND key !~ '^undo-[0-9]+:';
        END IF;
        heads[place] := json_build_array(is_ours, saga, calls);
    END LOOP;
    RETURN to_json(heads);
END $$;

CREATE TYPE stepwell.recording AS (
    saga stepwell.sagas, entry stepwell.journal, start stepwell.starts, events jsonb,
    parent_id text, checkpoint jsonb, metadata jsonb, blobs jsonb
);

-- Fill in each claimed journal row, and write the events, the checkpoint and the saga's row with it.
CREATE FUNCTION stepwell.record(recordings jsonb) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    given stepwell.recording;
    saga stepwell.sagas;
    entry stepwell.journal;
BEGIN
    FOR given IN SELECT * FROM jsonb_populate_recordset(NULL::stepwell.recording, recordings) LOOP
        saga := given.saga;
        entry := given.entry;
        UPDATE stepwell.journal
        SET seq = saga.seq, kind = entry.kind, name = entry.name, version = entry.version, outcome = entry.outcome,
            has_undo = entry.has_undo, is_final = entry.is_final, arguments = entry.arguments, result = entry.result,
            checkpoint_id = saga.checkpoint_id, at = entry.at
        WHERE saga_id = saga.id AND key = entry.key AND outcome IS NULL;
        IF NOT FOUND THEN
            RAISE EXCEPTION 'it rolled back the transaction that Stepwell had opened for it' USING ERRCODE = 'SW001';
        END IF;
        UPDATE stepwell.sagas
        SET input_digest = saga.input_digest, status = saga.status, no_return = saga.no_return, cause = saga.cause,
            pending = saga.pending, attention = saga.attention, seq = saga.seq, state = saga.state,
            channel_versions = given.checkpoint->'channel_versions', checkpoint_id = saga.checkpoint_id,
            chain_key = saga.chain_key, trace = saga.trace, depth = saga.depth, position = saga.position
        WHERE id = saga.id;
        INSERT INTO checkpoints (thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata)
        VALUES (saga.id, '', saga.checkpoint_id, given.parent_id, given.checkpoint, given.metadata);
        IF given.blobs <> '[]' THEN
            INSERT INTO checkpoint_blobs (thread_id, checkpoint_ns, channel, version, type, blob)
            SELECT saga.id, '', channel, given.checkpoint->'channel_versions'->>channel, type, decode(data, 'base64')
            FROM jsonb_to_recordset(given.blobs) AS blob (channel text, type text, data text);
        END IF;
        IF given.events <> '[]' THEN
            PERFORM stepwell.emit(given.events);
        END IF;
        IF (given.start).task_queue IS NOT NULL THEN
            INSERT INTO stepwell.starts AS known SELECT (given.start).*
            ON CONFLICT (saga_id) DO UPDATE SET input = excluded.input WHERE known.input IS NULL;
        END IF;
    END LOOP;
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

CREATE CONSTRAINT TRIGGER refuse_early_commit AFTER INSERT ON stepwell.journal
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stepwell.refuse_early_commit();
