-- In `claim` and `record`, `heads` are rows of `sagas`, and `links` are checkpoints.

-- As before, and each saga's row comes with the installation's id, and with those of the claims' `known` checkpoints
-- that this database does not have. The latest checkpoint, which is nearly always the one named, needs no lookup.
CREATE OR REPLACE FUNCTION stepwell.claim(claims jsonb, completing text) RETURNS json
LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    heads json;
    claimed json;
    calls json;
BEGIN
    WITH locked AS (
        INSERT INTO stepwell.sagas AS saga (id, workflow_type)
        SELECT DISTINCT ON (saga_id) * FROM jsonb_to_recordset(claims) AS claim (saga_id text, workflow_type text)
        ORDER BY saga_id
        ON CONFLICT (id) DO UPDATE SET updated_at = clock_timestamp()
        RETURNING id, input_digest, status, no_return, cause, pending, attention, seq, state, channel_versions,
                  checkpoint_id, chain_key, trace, depth, position, is_forgotten, archive, updated_at, workflow_type,
                  (SELECT id FROM stepwell.installation WHERE only_row) AS installation,
                  ARRAY(
                      SELECT wanted
                      FROM jsonb_to_recordset(claims) AS claim (saga_id text, known text[]), unnest(known) AS wanted
                      WHERE claim.saga_id = saga.id
                        AND CASE WHEN wanted = saga.checkpoint_id THEN false
                                 ELSE NOT stepwell.has_commit(saga.id, wanted) END
                  ) AS missing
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

-- The journal decides, but has no index on the checkpoint's id. LangGraph's table has one, and a user may delete from it.
CREATE FUNCTION stepwell.has_commit(saga text, wanted text) RETURNS boolean LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM stepwell.sagas WHERE id = saga AND seq > 0) THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM checkpoints WHERE thread_id = saga AND checkpoint_ns = '' AND checkpoint_id = wanted)
        OR EXISTS (SELECT FROM stepwell.journal WHERE saga_id = saga AND checkpoint_id = wanted);
END $$;
