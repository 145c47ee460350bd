-- What a saga's graphs and agents report as they run. It is kept here, and so stays out of Temporal's history.
CREATE TABLE stepwell.stream_chunks (
    saga_id  text NOT NULL,
    position bigint NOT NULL,
    chunk    text NOT NULL,
    at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (saga_id, position)
);

-- Its row lock makes a saga's chunks commit in the order of their positions, so a reader never skips one.
-- The saga's own lock would do too, but a slow step would then hold up the stream.
CREATE TABLE stepwell.streams (saga_id text PRIMARY KEY, length bigint NOT NULL) WITH (fillfactor = 70);

CREATE FUNCTION stepwell.append_chunks(saga text, chunks json) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    added integer := json_array_length(chunks);
    before bigint;
BEGIN
    INSERT INTO stepwell.streams AS stream VALUES (saga, added)
    ON CONFLICT (saga_id) DO UPDATE SET length = stream.length + added
    RETURNING length - added INTO before;
    INSERT INTO stepwell.stream_chunks
    SELECT saga, before + place, chunk FROM json_array_elements_text(chunks) WITH ORDINALITY AS given (chunk, place);
END $$;
