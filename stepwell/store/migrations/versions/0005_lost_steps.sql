-- A graph's save calls this first. Otherwise it could store a node's result after a failover has lost the node's step.
-- The error is that of a fence, so the next attempt begins from what the database has.
CREATE FUNCTION stepwell.require_commits(saga text, known json) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    IF EXISTS (SELECT FROM json_array_elements_text(known) AS wanted WHERE NOT stepwell.has_commit(saga, wanted)) THEN
        RAISE EXCEPTION 'the database has lost commits of this run of the graph' USING ERRCODE = 'SW002';
    END IF;
END $$;
