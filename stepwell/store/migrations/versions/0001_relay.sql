-- An event waits here from its own commit until a relay routes it. So nothing goes by position or by transaction id,
-- and neither a late commit nor a long transaction can hide one.
CREATE TABLE stepwell.unrouted (position bigint PRIMARY KEY);

-- A row here means that events leave by change data capture alone.
CREATE TABLE stepwell.without_relay (only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row));

CREATE FUNCTION stepwell.queue_for_relay() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO stepwell.unrouted SELECT position FROM emitted WHERE NOT EXISTS (SELECT FROM stepwell.without_relay);
    RETURN NULL;
END $$;

CREATE TRIGGER queue_for_relay AFTER INSERT ON stepwell.outbox REFERENCING NEW TABLE AS emitted
    FOR EACH STATEMENT EXECUTE FUNCTION stepwell.queue_for_relay();

-- Every relay routes by this table, so one that knows only some of the sinks loses nothing for the others.
CREATE TABLE stepwell.sinks (
    name         text PRIMARY KEY,
    types        text[] NOT NULL,
    paused_until timestamptz NOT NULL DEFAULT '-infinity',
    error        text
);

-- An event that a sink has not yet acknowledged. `lane` is a hash of its key, which may be of any length.
CREATE TABLE stepwell.deliveries (
    position bigint NOT NULL,
    sink     text NOT NULL,
    lane     uuid NOT NULL,
    PRIMARY KEY (position, sink)
);
CREATE INDEX deliveries_in_order ON stepwell.deliveries (sink, lane, position);

-- One key's deliveries to one sink: what a relay claims. A claim only moves `due_at` on, so it ends by itself.
-- A lane whose first event is a dead letter is due at infinity.
CREATE TABLE stepwell.lanes (
    sink       text NOT NULL,
    lane       uuid NOT NULL,
    due_at     timestamptz NOT NULL DEFAULT now(),
    claim      uuid,
    failures   integer NOT NULL DEFAULT 0,
    rejections integer NOT NULL DEFAULT 0,
    stuck_at   bigint,
    error      text,
    PRIMARY KEY (lane, sink)
);
CREATE INDEX lanes_by_due ON stepwell.lanes (sink, due_at);

-- Each function is one round trip and its own transaction, so a frozen relay never holds a lock. These tables swing
-- between empty and huge, so the planner is told to use their indexes whatever its statistics say. Losing one of these
-- commits in a crash costs only a repeat, so they do not wait for the disk.
-- `sink || ''` leaves only the primary key to fit. An index that begins with the sink would read its whole backlog.
CREATE FUNCTION stepwell.route_events(most integer) RETURNS SETOF text LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    -- One router at a time, or a key's second event could be in its lane before its first.
    IF (SELECT min(position) FROM stepwell.unrouted) IS NOT NULL AND pg_try_advisory_xact_lock(1398035792, 1) THEN
        SET LOCAL synchronous_commit = off;
        WITH taken AS (
            DELETE FROM stepwell.unrouted
            WHERE position = ANY(ARRAY(SELECT position FROM stepwell.unrouted ORDER BY position LIMIT most))
            RETURNING position
        ), routed AS (
            INSERT INTO stepwell.deliveries (position, sink, lane)
            SELECT position, sink, md5(aggregateid)::uuid
            FROM taken JOIN stepwell.outbox USING (position),
            LATERAL (
                SELECT array_agg(name) AS names, bool_or(name LIKE headers->>'needs') AS is_served
                FROM stepwell.sinks WHERE coalesce(headers->>'routeas', type) LIKE ANY (sinks.types)
            ) AS matching,
            -- A saga waits for an event that needs a sink, so it is set aside until a relay brings one.
            unnest(CASE WHEN headers ? 'needs' AND is_served IS NOT TRUE THEN '{(no route)}' ELSE names END) AS sink
            RETURNING sink, lane
        )
        -- The update changes nothing. It makes a relay that is about to remove the lane look again.
        INSERT INTO stepwell.lanes AS known (sink, lane)
        SELECT DISTINCT sink, lane FROM routed WHERE sink <> '(no route)' ORDER BY sink, lane
        ON CONFLICT (sink, lane) DO UPDATE SET failures = known.failures;
    END IF;
    RETURN QUERY SELECT name FROM stepwell.sinks
        WHERE paused_until <= now() AND (SELECT min(due_at) FROM stepwell.lanes WHERE sink = name) <= now();
END $$;

CREATE FUNCTION stepwell.claim_lanes(the_sink text, the_claim uuid, most integer, lease interval)
RETURNS SETOF stepwell.lanes LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    RETURN QUERY UPDATE stepwell.lanes SET claim = the_claim, due_at = now() + lease
        WHERE sink || '' = the_sink AND lane = ANY(ARRAY(
            SELECT lane FROM stepwell.lanes WHERE sink = the_sink AND due_at <= now()
            ORDER BY due_at LIMIT most FOR UPDATE SKIP LOCKED
        ))
        RETURNING *;
END $$;

-- The first events of each lane, within a budget of bytes that cuts off only the ends of lanes. A payload that is
-- compressed counts tenfold, since finding its true size would mean reading it.
CREATE FUNCTION stepwell.read_lanes(the_sink text, the_lanes uuid[], per_lane integer, bytes bigint)
RETURNS SETOF text LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    RETURN QUERY
    SELECT json_build_array(lane, position, id, aggregatetype, aggregateid, type, payload, headers, created_at)::text
    FROM (
        SELECT wanted.lane, outbox.*,
               sum(pg_column_size(payload) * CASE WHEN pg_column_compression(payload) IS NULL THEN 1 ELSE 10 END)
               -- Not EXCLUDE CURRENT ROW, with which Postgres adds them all up anew for each row.
               OVER (ORDER BY place, position ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS bytes_before
        FROM unnest(the_lanes) AS wanted (lane),
        LATERAL (
            SELECT position, row_number() OVER (ORDER BY position) AS place FROM stepwell.deliveries
            WHERE sink = the_sink AND deliveries.lane = wanted.lane ORDER BY position LIMIT per_lane
        ) AS due
        JOIN stepwell.outbox USING (position)
    ) AS found WHERE coalesce(bytes_before, 0) < bytes ORDER BY position;
END $$;

-- What was delivered counts whoever reports it. The rest counts only from the relay that still has the claim.
CREATE FUNCTION stepwell.settle_lanes(the_sink text, the_lanes uuid[], delivered bigint[], reports jsonb)
RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    PERFORM FROM stepwell.lanes WHERE sink || '' = the_sink AND lane = ANY(the_lanes) ORDER BY lane FOR UPDATE;
    DELETE FROM stepwell.deliveries WHERE position = ANY(delivered) AND sink || '' = the_sink;
    DELETE FROM stepwell.lanes WHERE sink || '' = the_sink AND lane = ANY(the_lanes)
        AND (SELECT min(position) FROM stepwell.deliveries WHERE sink = the_sink AND lane = lanes.lane) IS NULL;
    UPDATE stepwell.lanes
    SET claim = NULL, due_at = coalesce(now() + make_interval(secs => report.wait), 'infinity'),
        failures = report.failures, rejections = report.rejections, stuck_at = report.stuck_at, error = report.error
    FROM jsonb_to_recordset(reports) AS report (
        lane uuid, claim uuid, wait float, failures integer, rejections integer, stuck_at bigint, error text
    ), LATERAL (
        SELECT ctid FROM stepwell.lanes WHERE sink || '' = the_sink AND lane = report.lane AND claim = report.claim
        OFFSET 0
    ) AS held
    WHERE lanes.ctid = held.ctid;
END $$;

-- What each handler made of each event. Under the consumer 'answer', the one answer to each request.
CREATE TABLE stepwell.inbox (
    consumer text NOT NULL,
    event_id text NOT NULL,
    outcome  text,
    result   text,
    at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (consumer, event_id)
) WITH (fillfactor = 85);

CREATE FUNCTION stepwell.refuse_early_handler_commit() RETURNS trigger LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    IF EXISTS (SELECT FROM stepwell.inbox WHERE consumer = NEW.consumer AND event_id = NEW.event_id AND outcome IS NULL)
    THEN
        RAISE EXCEPTION 'a handler cannot commit by itself; Stepwell commits when it returns' USING ERRCODE = 'SW001';
    END IF;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER refuse_early_commit AFTER INSERT ON stepwell.inbox DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.outcome IS NULL) EXECUTE FUNCTION stepwell.refuse_early_handler_commit();

-- Which saga to wake when a request is answered.
CREATE TABLE stepwell.requests (
    id            text PRIMARY KEY,
    saga_id       text NOT NULL,
    same_database boolean NOT NULL,
    subtask_id    text
);
CREATE INDEX requests_by_saga ON stepwell.requests (saga_id);
CREATE INDEX requests_by_subtask ON stepwell.requests (subtask_id) WHERE subtask_id IS NOT NULL;
