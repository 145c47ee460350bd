-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA stepwell;

CREATE FUNCTION stepwell.claim(claims jsonb, completing text) RETURNS json
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE stepwell.lanes (
    sink text NOT NULL,
    lane uuid NOT NULL,
    due_at timestamp with time zone DEFAULT now() NOT NULL,
    claim uuid,
    failures integer DEFAULT 0 NOT NULL,
    rejections integer DEFAULT 0 NOT NULL,
    stuck_at bigint,
    error text
);

CREATE FUNCTION stepwell.claim_lanes(the_sink text, the_claim uuid, most integer, lease interval) RETURNS SETOF stepwell.lanes
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    RETURN QUERY UPDATE stepwell.lanes SET claim = the_claim, due_at = now() + lease
        WHERE sink || '' = the_sink AND lane = ANY(ARRAY(
            SELECT lane FROM stepwell.lanes WHERE sink = the_sink AND due_at <= now()
            ORDER BY due_at LIMIT most FOR UPDATE SKIP LOCKED
        ))
        RETURNING *;
END $$;

CREATE FUNCTION stepwell.emit(events jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO stepwell.outbox (id, aggregatetype, aggregateid, type, payload, headers)
    SELECT (event->>'id')::uuid, event->>'aggregatetype', event->>'aggregateid', event->>'type', event->'payload',
           event->'headers'
    FROM jsonb_array_elements(events) WITH ORDINALITY AS emitted (event, place)
    ORDER BY place;
END $$;

CREATE FUNCTION stepwell.queue_for_relay() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO stepwell.unrouted SELECT position FROM emitted WHERE NOT EXISTS (SELECT FROM stepwell.without_relay);
    RETURN NULL;
END $$;

CREATE FUNCTION stepwell.read_lanes(the_sink text, the_lanes uuid[], per_lane integer, bytes bigint) RETURNS SETOF text
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

CREATE FUNCTION stepwell.record(count integer, heads json, entries json, links json, blobs json, events jsonb, starts json) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

CREATE FUNCTION stepwell.refuse_early_commit() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    IF EXISTS (SELECT FROM stepwell.journal WHERE saga_id = NEW.saga_id AND key = NEW.key AND outcome IS NULL) THEN
        RAISE EXCEPTION 'a step cannot commit by itself; Stepwell commits when it returns' USING ERRCODE = 'SW001';
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION stepwell.refuse_early_handler_commit() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    IF EXISTS (SELECT FROM stepwell.inbox WHERE consumer = NEW.consumer AND event_id = NEW.event_id AND outcome IS NULL)
    THEN
        RAISE EXCEPTION 'a handler cannot commit by itself; Stepwell commits when it returns' USING ERRCODE = 'SW001';
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION stepwell.route_events(most integer) RETURNS SETOF text
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

CREATE FUNCTION stepwell.settle_lanes(the_sink text, the_lanes uuid[], delivered bigint[], reports jsonb) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

CREATE TABLE public.books (
    line integer NOT NULL,
    saga_id text NOT NULL,
    action text NOT NULL,
    detail text NOT NULL
);

CREATE SEQUENCE public.books_line_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

ALTER SEQUENCE public.books_line_seq OWNED BY public.books.line;

CREATE TABLE public.carrier_labels (
    number integer NOT NULL,
    key text NOT NULL,
    saga_id text NOT NULL,
    voided text
);

CREATE SEQUENCE public.carrier_labels_number_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

ALTER SEQUENCE public.carrier_labels_number_seq OWNED BY public.carrier_labels.number;

CREATE TABLE public.checkpoint_blobs (
    thread_id text NOT NULL,
    checkpoint_ns text DEFAULT ''::text NOT NULL,
    channel text NOT NULL,
    version text NOT NULL,
    type text NOT NULL,
    blob bytea
);

CREATE TABLE public.checkpoint_migrations (
    v integer NOT NULL
);

CREATE TABLE public.checkpoint_writes (
    thread_id text NOT NULL,
    checkpoint_ns text DEFAULT ''::text NOT NULL,
    checkpoint_id text NOT NULL,
    task_id text NOT NULL,
    idx integer NOT NULL,
    channel text NOT NULL,
    type text,
    blob bytea NOT NULL,
    task_path text DEFAULT ''::text NOT NULL
);

CREATE TABLE public.checkpoints (
    thread_id text NOT NULL,
    checkpoint_ns text DEFAULT ''::text NOT NULL,
    checkpoint_id text NOT NULL,
    parent_checkpoint_id text,
    type text,
    checkpoint jsonb NOT NULL,
    metadata jsonb DEFAULT '{}'::jsonb NOT NULL
);

CREATE TABLE stepwell.alembic_version (
    version_num character varying(32) NOT NULL
);

CREATE TABLE stepwell.approvals (
    saga_id text NOT NULL,
    id text NOT NULL,
    key text NOT NULL,
    name text NOT NULL,
    subject text NOT NULL,
    subject_digest text NOT NULL,
    takes_unnamed boolean NOT NULL,
    requested_at timestamp with time zone NOT NULL,
    expires_at timestamp with time zone,
    outcome text,
    decided_by text,
    reason text,
    decided_at timestamp with time zone,
    CONSTRAINT approvals_outcome_check CHECK ((outcome = ANY (ARRAY['approved'::text, 'rejected'::text, 'expired'::text, 'withdrawn'::text])))
);

CREATE TABLE stepwell.deliveries (
    "position" bigint NOT NULL,
    sink text NOT NULL,
    lane uuid NOT NULL
);

CREATE TABLE stepwell.effects (
    saga_id text NOT NULL,
    key text NOT NULL,
    name text NOT NULL,
    provider_key text NOT NULL,
    attempts integer NOT NULL,
    unsettled integer[] NOT NULL,
    settled_through integer NOT NULL,
    verified integer NOT NULL,
    key_since timestamp with time zone,
    sent_at timestamp with time zone,
    deadline timestamp with time zone,
    in_flight boolean NOT NULL,
    not_before timestamp with time zone,
    failures integer NOT NULL,
    error text,
    ruling text,
    finding text,
    recorded boolean NOT NULL,
    CONSTRAINT effects_ruling_check CHECK ((ruling = ANY (ARRAY['retry'::text, 'give_up'::text])))
)
WITH (fillfactor='70');

CREATE TABLE stepwell.failures (
    saga_id text NOT NULL,
    key text NOT NULL,
    count integer NOT NULL,
    message text NOT NULL
);

CREATE TABLE stepwell.forks (
    parent_id text NOT NULL,
    saga_id text NOT NULL
);

CREATE TABLE stepwell.inbox (
    consumer text NOT NULL,
    event_id text NOT NULL,
    outcome text,
    result text,
    at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
)
WITH (fillfactor='85');

CREATE TABLE stepwell.installation (
    only_row boolean DEFAULT true NOT NULL,
    namespace text NOT NULL,
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    CONSTRAINT installation_only_row_check CHECK (only_row)
);

CREATE TABLE stepwell.journal (
    saga_id text NOT NULL,
    key text NOT NULL,
    seq integer,
    kind text,
    name text,
    version integer,
    outcome text,
    has_undo boolean,
    is_final boolean,
    arguments text,
    result text,
    checkpoint_id text,
    at timestamp with time zone,
    inherited_from text
)
WITH (fillfactor='85');

CREATE TABLE stepwell.keys (
    id uuid NOT NULL,
    saga_id text,
    master text,
    wrapped bytea
);

CREATE TABLE stepwell.leases (
    name text NOT NULL,
    saga_id text NOT NULL,
    key text NOT NULL,
    ttl interval NOT NULL,
    expires_at timestamp with time zone NOT NULL
)
WITH (fillfactor='70');

CREATE TABLE stepwell.outbox (
    "position" bigint NOT NULL,
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    aggregatetype text NOT NULL,
    aggregateid text NOT NULL,
    type text NOT NULL,
    payload jsonb NOT NULL,
    headers jsonb DEFAULT '{}'::jsonb NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);

ALTER TABLE stepwell.outbox ALTER COLUMN "position" ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME stepwell.outbox_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE stepwell.requests (
    id text NOT NULL,
    saga_id text NOT NULL,
    same_database boolean NOT NULL,
    subtask_id text
);

CREATE TABLE stepwell.sagas (
    id text NOT NULL,
    workflow_type text NOT NULL,
    input_digest text,
    status text DEFAULT 'mirrored'::text NOT NULL,
    no_return text,
    cause jsonb,
    pending jsonb DEFAULT '{}'::jsonb NOT NULL,
    attention jsonb DEFAULT '{}'::jsonb NOT NULL,
    seq integer DEFAULT 0 NOT NULL,
    state text DEFAULT '{}'::text NOT NULL,
    channel_versions jsonb DEFAULT '{}'::jsonb NOT NULL,
    checkpoint_id text,
    chain_key text,
    trace text,
    depth integer DEFAULT 0 NOT NULL,
    "position" jsonb DEFAULT '[0, 0]'::jsonb,
    is_forgotten boolean DEFAULT false NOT NULL,
    archive text,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    updated_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    CONSTRAINT sagas_status_check CHECK ((status = ANY (ARRAY['mirrored'::text, 'running'::text, 'completed'::text, 'undoing'::text, 'undone'::text, 'dismissed'::text])))
)
WITH (fillfactor='70');

CREATE VIEW stepwell.saga_summaries AS
 SELECT sagas.id,
    sagas.workflow_type,
        CASE
            WHEN (sagas.attention <> '{}'::jsonb) THEN 'needs_attention'::text
            WHEN (sagas.pending <> '{}'::jsonb) THEN 'waiting'::text
            ELSE sagas.status
        END AS status,
    sagas.cause,
    sagas.pending AS waiting_for,
    sagas.attention,
    sagas.created_at,
    sagas.updated_at
   FROM stepwell.sagas;

CREATE TABLE stepwell.sinks (
    name text NOT NULL,
    types text[] NOT NULL,
    paused_until timestamp with time zone DEFAULT '-infinity'::timestamp with time zone NOT NULL,
    error text
);

CREATE TABLE stepwell.starts (
    saga_id text NOT NULL,
    task_queue text NOT NULL,
    state_model text,
    input text
);

CREATE TABLE stepwell.unrouted (
    "position" bigint NOT NULL
);

CREATE TABLE stepwell.without_relay (
    only_row boolean DEFAULT true NOT NULL,
    CONSTRAINT without_relay_only_row_check CHECK (only_row)
);

ALTER TABLE ONLY public.books ALTER COLUMN line SET DEFAULT nextval('public.books_line_seq'::regclass);

ALTER TABLE ONLY public.carrier_labels ALTER COLUMN number SET DEFAULT nextval('public.carrier_labels_number_seq'::regclass);

INSERT INTO public.books VALUES
	(1, 'quote-archived', 'hold', 'Decimal(''25.00''); Decimal(''25.50'')'),
	(2, 'quote-archived', 'settle', 'Decimal(''25.50'')'),
	(3, 'purchase-completed', 'charge', 'Order(total=Decimal(''19.90''), due=datetime(2030-05-06T07:08:09.000010+02:00), tags=set(''fragile'', ''gift'', ''über''), speed=Speed.EXPRESS, address="1 Rue de l''Été", notes=list()); Payment(amount=Decimal(''19.90''), at=datetime(2026-12-24T14:30:14.162441+00:00))'),
	(4, 'purchase-completed', 'pack', 'Parcel(kilograms=Decimal(''1.20''), tags=set(''box''), sides=tuple(20, 30), inserts=list()); Speed.EXPRESS; datetime(2030-05-06T07:08:09.000010+02:00); set(''fragile'', ''gift'', ''über''); 2; Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''express''))'),
	(5, 'points:purchase-completed', 'award_points', 'Decimal(''19.90'')'),
	(6, 'purchase-completed', 'schedule', 'datetime(2030-05-06T07:08:09.000010+02:00); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))'),
	(7, 'purchase-completed', 'buy_label', 'Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''express'')); Label(number=1, price=Decimal(''4.90''))'),
	(8, 'reservation-answered', 'reserve', '3'),
	(9, 'purchase-completed', 'ship', '"1 Rue de l''Été"; Decimal(''19.90''); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8)); Decimal(''4.90'')'),
	(10, 'purchase-refused', 'charge', 'Order(total=Decimal(''19.90''), due=datetime(2030-05-06T07:08:09.000010+02:00), tags=set(''fragile'', ''gift'', ''über''), speed=Speed.STANDARD, address=''nowhere'', notes=list()); Payment(amount=Decimal(''19.90''), at=datetime(2026-12-24T14:30:14.507051+00:00))'),
	(11, 'purchase-refused', 'pack', 'Parcel(kilograms=Decimal(''1.20''), tags=set(''box''), sides=tuple(20, 30), inserts=list()); Speed.STANDARD; datetime(2030-05-06T07:08:09.000010+02:00); set(''fragile'', ''gift'', ''über''); 2; Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard''))'),
	(12, 'purchase-refused', 'schedule', 'datetime(2030-05-06T07:08:09.000010+02:00); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))'),
	(13, 'points:purchase-refused', 'award_points', 'Decimal(''19.90'')'),
	(14, 'purchase-refused', 'buy_label', 'Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard'')); Label(number=2, price=Decimal(''4.90''))'),
	(16, 'purchase-refused', 'undo buy_label', 'Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard'')); Label(number=2, price=Decimal(''4.90''))'),
	(17, 'purchase-refused', 'undo schedule', 'datetime(2030-05-06T07:08:09.000010+02:00); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))'),
	(18, 'purchase-refused', 'undo pack', 'Parcel(kilograms=Decimal(''1.20''), tags=set(''box''), sides=tuple(20, 30), inserts=list()); Speed.STANDARD; datetime(2030-05-06T07:08:09.000010+02:00); set(''fragile'', ''gift'', ''über''); 2; Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard''))'),
	(19, 'purchase-refused', 'undo charge', 'Order(total=Decimal(''19.90''), due=datetime(2030-05-06T07:08:09.000010+02:00), tags=set(''fragile'', ''gift'', ''über''), speed=Speed.STANDARD, address=''nowhere'', notes=list()); Payment(amount=Decimal(''19.90''), at=datetime(2026-12-24T14:30:14.507051+00:00))'),
	(20, 'reservation-completed', 'reserve', '3'),
	(21, 'reservation-completed', 'settle', 'Decimal(''7.70'')'),
	(22, 'quote-completed', 'hold', 'Decimal(''40.00''); Decimal(''40.50'')'),
	(23, 'quote-completed', 'settle', 'Decimal(''40.50'')'),
	(24, 'booking-completed', 'hold', 'Decimal(''30''); Decimal(''30.50'')'),
	(25, 'booking-completed', 'settle', 'Decimal(''30.50'')'),
	(26, 'subscription-completed', 'hold', 'Decimal(''1''); Decimal(''1.50'')'),
	(27, 'subscription-completed', 'hold', 'Decimal(''2''); Decimal(''2.50'')'),
	(28, 'subscription-completed', 'settle', 'Decimal(''2.50'')'),
	(29, 'plan-completed', 'hold', 'Decimal(''10''); Decimal(''10.50'')'),
	(30, 'd1cfb669-c6bd-42c3-a168-2438faa3e019', 'hold', 'Decimal(''4''); Decimal(''4.50'')'),
	(31, 'b43cca2f-2f33-475b-ba05-63aa7c65ca67', 'hold', 'Decimal(''6''); Decimal(''6.50'')'),
	(32, 'plan-completed', 'settle', 'Decimal(''11.00'')'),
	(33, 'subscription-abandoned', 'hold', 'Decimal(''1''); Decimal(''1.50'')'),
	(34, 'weighing-completed', 'weigh', '2.5'),
	(35, 'weighing-completed', 'settle', 'Decimal(''2.5'')'),
	(36, 'purchase-waiting', 'charge', 'Order(total=Decimal(''19.90''), due=datetime(2030-05-06T07:08:09.000010+02:00), tags=set(''fragile'', ''gift'', ''über''), speed=Speed.STANDARD, address="1 Rue de l''Été", notes=list()); Payment(amount=Decimal(''19.90''), at=datetime(2026-12-24T14:30:15.378983+00:00))'),
	(37, 'purchase-waiting', 'pack', 'Parcel(kilograms=Decimal(''1.20''), tags=set(''box''), sides=tuple(20, 30), inserts=list()); Speed.STANDARD; datetime(2030-05-06T07:08:09.000010+02:00); set(''fragile'', ''gift'', ''über''); 2; Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard''))'),
	(38, 'purchase-waiting', 'schedule', 'datetime(2030-05-06T07:08:09.000010+02:00); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))'),
	(39, 'purchase-waiting', 'buy_label', 'Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard'')); Label(number=3, price=Decimal(''4.90''))'),
	(40, 'booking-waiting', 'hold', 'Decimal(''30''); Decimal(''30.50'')'),
	(41, 'subscription-waiting', 'hold', 'Decimal(''1''); Decimal(''1.50'')'),
	(42, 'subscription-waiting', 'hold', 'Decimal(''2''); Decimal(''2.50'')'),
	(43, 'plan-between-children', 'hold', 'Decimal(''10''); Decimal(''10.50'')'),
	(44, '6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', 'hold', 'Decimal(''4''); Decimal(''4.50'')'),
	(45, 'weighing-waiting', 'weigh', '2.5'),
	(46, 'fork-completed', 'settle', 'Decimal(''30.50'')'),
	(47, 'purchase-label-unknown', 'charge', 'Order(total=Decimal(''19.90''), due=datetime(2030-05-06T07:08:09.000010+02:00), tags=set(''fragile'', ''gift'', ''über''), speed=Speed.STANDARD, address="1 Rue de l''Été", notes=list()); Payment(amount=Decimal(''19.90''), at=datetime(2026-12-24T14:30:16.174555+00:00))'),
	(48, 'purchase-label-unknown', 'pack', 'Parcel(kilograms=Decimal(''1.20''), tags=set(''box''), sides=tuple(20, 30), inserts=list()); Speed.STANDARD; datetime(2030-05-06T07:08:09.000010+02:00); set(''fragile'', ''gift'', ''über''); 2; Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard''))'),
	(49, 'purchase-label-unknown', 'schedule', 'datetime(2030-05-06T07:08:09.000010+02:00); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))');

INSERT INTO public.carrier_labels VALUES
	(1, '06c70fba-da48-5bcd-ae28-ad39dd5c7e9e', 'purchase-completed', NULL),
	(2, 'a861e9f4-498b-5585-9edb-7cb6f7c0f205', 'purchase-refused', 'ccc0fda7-9af8-57c5-825b-03581f69effe'),
	(3, '97646e65-50af-5f6d-94ef-59a0de46c8db', 'purchase-waiting', NULL),
	(4, '32bedfd8-975d-5efd-a642-c8ce497486b4', 'purchase-label-unknown', NULL);

INSERT INTO public.checkpoint_blobs VALUES
	('purchase-completed', '', 'trail', '00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718', 'msgpack', '\x91a6636861726765'),
	('purchase-completed', '', 'limits', '00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718', 'msgpack', '\x81a770617263656c7303'),
	('purchase-completed', '', 'trail', '00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3', 'msgpack', '\x92a6636861726765a47061636b'),
	('purchase-completed', '', 'trail', '00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9', 'msgpack', '\x93a6636861726765a47061636ba56c6162656c'),
	('purchase-completed', '', 'trail', '00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79', 'msgpack', '\x94a6636861726765a47061636ba56c6162656ca473686970'),
	('purchase-refused', '', 'trail', '00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039', 'msgpack', '\x91a6636861726765'),
	('purchase-refused', '', 'limits', '00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039', 'msgpack', '\x81a770617263656c7303'),
	('purchase-refused', '', 'trail', '00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b', 'msgpack', '\x92a6636861726765a47061636b'),
	('purchase-refused', '', 'trail', '00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1', 'msgpack', '\x93a6636861726765a47061636ba56c6162656c'),
	('purchase-refused', '', 'trail', '00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e', 'msgpack', '\x94a6636861726765a47061636ba56c6162656ca6726566756e64'),
	('quote-completed', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c', 'msgpack', '\x91a4686f6c64'),
	('quote-completed', '', 'limits', '00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c', 'msgpack', '\x81a770617263656c7303'),
	('booking-completed', '', 'trail', '00000000000000000000000000000002.1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae', 'msgpack', '\x91a4686f6c64'),
	('subscription-completed', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8c36-6366-8c9f-6a9addb66844', 'msgpack', '\x91a4686f6c64'),
	('plan-completed', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8d00-63be-a696-8eeb4395366a', 'msgpack', '\x91a4686f6c64'),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8d5b-66ba-bb89-d3c17991a556', 'msgpack', '\x91a4686f6c64'),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef', 'msgpack', '\x91a4686f6c64'),
	('subscription-abandoned', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8e60-6a74-be9f-5af87e0012d8', 'msgpack', '\x91a4686f6c64'),
	('report-completed', '', 'trail', '00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061', 'msgpack', '\x91a57374617274'),
	('report-completed', '', 'limits', '00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061', 'msgpack', '\x81a770617263656c7303'),
	('report-completed', '', 'trail', '00000000000000000000000000000002.1f1ffa68-8f80-6ddc-8b33-0d76247919a7', 'msgpack', '\x92a57374617274a666696e697368'),
	('purchase-waiting', '', 'trail', '00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308', 'msgpack', '\x91a6636861726765'),
	('purchase-waiting', '', 'limits', '00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308', 'msgpack', '\x81a770617263656c7303'),
	('purchase-waiting', '', 'trail', '00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b', 'msgpack', '\x92a6636861726765a47061636b'),
	('purchase-waiting', '', 'trail', '00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd', 'msgpack', '\x93a6636861726765a47061636ba56c6162656c'),
	('booking-waiting', '', 'trail', '00000000000000000000000000000002.1f1ffa68-91bc-6e66-b633-51d5c4be7118', 'msgpack', '\x91a4686f6c64'),
	('subscription-waiting', '', 'trail', '00000000000000000000000000000001.1f1ffa68-9239-66b4-a8d9-c061a052caa6', 'msgpack', '\x91a4686f6c64'),
	('plan-between-children', '', 'trail', '00000000000000000000000000000001.1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3', 'msgpack', '\x91a4686f6c64'),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', '', 'trail', '00000000000000000000000000000001.1f1ffa68-938d-602e-85c7-7e4d5d21a062', 'msgpack', '\x91a4686f6c64'),
	('report-waiting', '', 'trail', '00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7', 'msgpack', '\x91a57374617274'),
	('report-waiting', '', 'limits', '00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7', 'msgpack', '\x81a770617263656c7303'),
	('fork-completed', '', 'trail', '00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9', 'msgpack', '\x91a4686f6c64'),
	('fork-completed', '', 'limits', '00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9', 'msgpack', '\x81a770617263656c7303'),
	('fork-waiting', '', 'trail', '00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2', 'msgpack', '\x91a4686f6c64'),
	('fork-waiting', '', 'limits', '00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2', 'msgpack', '\x81a770617263656c7303'),
	('purchase-label-unknown', '', 'trail', '00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08', 'msgpack', '\x91a6636861726765'),
	('purchase-label-unknown', '', 'limits', '00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08', 'msgpack', '\x81a770617263656c7303'),
	('purchase-label-unknown', '', 'trail', '00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d', 'msgpack', '\x92a6636861726765a47061636b');

INSERT INTO public.checkpoint_migrations VALUES
	(0),
	(1),
	(2),
	(3),
	(4),
	(5),
	(6),
	(7),
	(8),
	(9);

INSERT INTO public.checkpoints VALUES
	('purchase-completed', '', '1f1ffa68-84d4-6ea6-951d-912e15cc3718', NULL, NULL, '{"v": 4, "id": "1f1ffa68-84d4-6ea6-951d-912e15cc3718", "ts": "2026-12-24T14:30:14.161783+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "paid", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "stage": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "trail": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [{"id": "7208c5ad-f3b8-4b73-aedb-c95e2738f07a", "type": "Charged.v1"}], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "charge", "parent_key": null, "journal_key": "charge#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:109258d4e4b46bbb76c4f836222acf44c9c0018521acaf0be0d6e616d54c99c2", "step_version": 1, "output_digest": "sha256:a4159cd7d19a4be05ad515814e75faba664500ffcb340d9ed141e0cd7686b03a", "idempotency_key": "sha256:41690260e33f8f0a7417a798f7df8831ff09884d80b3654297bbc6d7eaa41b12"}'),
	('purchase-completed', '', '1f1ffa68-851c-644a-9395-8b57d45aa9e3', '1f1ffa68-84d4-6ea6-951d-912e15cc3718', NULL, '{"v": 4, "id": "1f1ffa68-851c-644a-9395-8b57d45aa9e3", "ts": "2026-12-24T14:30:14.191009+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "stage": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "trail": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": ["stage", "trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "pack", "parent_key": "sha256:41690260e33f8f0a7417a798f7df8831ff09884d80b3654297bbc6d7eaa41b12", "journal_key": "pack#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:04731c57fe480245ce113318094965a95951b0ff40cce30fe20c89519c58e92c", "step_version": 1, "output_digest": "sha256:ab6b1b6f60c2a75555f67ddec841d57d1ac8f252e815c50668c6d1997f32b2bb", "idempotency_key": "sha256:323d7c80053e88cce78a8d2351d735e77dbacdcfbd0120f591f97d92a2d9f839"}'),
	('purchase-refused', '', '1f1ffa68-8840-6504-bec8-a223c642fd6b', '1f1ffa68-881e-608a-befe-623bcec69039', NULL, '{"v": 4, "id": "1f1ffa68-8840-6504-bec8-a223c642fd6b", "ts": "2026-12-24T14:30:14.520346+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": ["stage", "trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "pack", "parent_key": "sha256:2e930f01c74c775f2f7542f6353a895641cb85830d867286cc492f70ef5ffe52", "journal_key": "pack#1", "random_seed": "4478819391703422019", "saga_status": "running", "input_digest": "sha256:02187c992af3cb91878fc6589e3749ac168c9c2c4fb2e67b6f3ff05b16c150f8", "step_version": 1, "output_digest": "sha256:c0451669c29cf40e56f30fc25e7d12d7f3e8a4a3d61d3b28fc663e69ddb55023", "idempotency_key": "sha256:d0422e2bd14c49e335bea5dd790dd73be3e3f9507e730698e3fa36fab263cf78"}'),
	('purchase-refused', '', '1f1ffa68-898d-68d0-8531-a52069f5644f', '1f1ffa68-8974-6e98-b88b-c16a7b78000e', NULL, '{"v": 4, "id": "1f1ffa68-898d-68d0-8531-a52069f5644f", "ts": "2026-12-24T14:30:14.656840+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "undo", "step": 11, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 12, "no_return": null, "step_name": "unpack", "parent_key": "sha256:eaba97ed2fd3b1d3d1a3ddb0e97f8b45504cbbcd1867aaef5eca027cad7ea5e5", "journal_key": "undo:pack#1", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:81483a99b9ea6c29746dd3706b826b2ff3d18cbe819d2d2965782a5bebdb38e7", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:8fe097d7d1307d88f753ba60462d3a3b436df0ba8e0eda30882d3fb43b0c2ff8"}'),
	('purchase-waiting', '', '1f1ffa68-908d-62fc-852f-72ea7d79b30b', '1f1ffa68-906e-6d5c-af14-ad3f4a6ba308', NULL, '{"v": 4, "id": "1f1ffa68-908d-62fc-852f-72ea7d79b30b", "ts": "2026-12-24T14:30:15.390694+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "stage": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "trail": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}, "updated_channels": ["stage", "trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "pack", "parent_key": "sha256:353708e2011dd93a8ada603b13cfb24a46f5fa6d3eb0d354536c4f9237b6a07b", "journal_key": "pack#1", "random_seed": "1994231754121696468", "saga_status": "running", "input_digest": "sha256:02187c992af3cb91878fc6589e3749ac168c9c2c4fb2e67b6f3ff05b16c150f8", "step_version": 1, "output_digest": "sha256:c0451669c29cf40e56f30fc25e7d12d7f3e8a4a3d61d3b28fc663e69ddb55023", "idempotency_key": "sha256:67497749021346c53e795e56b7f58134df7200f723455f6e960ba36b49a62cf6"}'),
	('purchase-label-unknown', '', '1f1ffa68-981d-66d4-b1f7-f7544535b91d', '1f1ffa68-9805-66ba-bd8f-3895d2825d08', NULL, '{"v": 4, "id": "1f1ffa68-981d-66d4-b1f7-f7544535b91d", "ts": "2026-12-24T14:30:16.183778+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "stage": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "trail": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "limits": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "discount": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08"}, "updated_channels": ["stage", "trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "pack", "parent_key": "sha256:fe818c638893079ffb0eaf55cf3322de382488b1bae8460635e178641d9b93be", "journal_key": "pack#1", "random_seed": "5380327354470828038", "saga_status": "running", "input_digest": "sha256:02187c992af3cb91878fc6589e3749ac168c9c2c4fb2e67b6f3ff05b16c150f8", "step_version": 1, "output_digest": "sha256:c0451669c29cf40e56f30fc25e7d12d7f3e8a4a3d61d3b28fc663e69ddb55023", "idempotency_key": "sha256:27952d753c67c140e3eebdbcca205a0f8a5d08c2f66a5c766978e1486645da01"}'),
	('purchase-completed', '', '1f1ffa68-8556-60f0-90ba-776834b5376d', '1f1ffa68-851c-644a-9395-8b57d45aa9e3', NULL, '{"v": 4, "id": "1f1ffa68-8556-60f0-90ba-776834b5376d", "ts": "2026-12-24T14:30:14.214680+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "stage": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "trail": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 3, "no_return": null, "step_name": "schedule", "parent_key": "sha256:323d7c80053e88cce78a8d2351d735e77dbacdcfbd0120f591f97d92a2d9f839", "journal_key": "schedule#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:611f3fea36fb7b2053eb26ef9a980be67d7ab80da4dc1037c95176ff0af3f1e7", "step_version": 1, "output_digest": "sha256:82980062277609e08700cf03a3b97b99af3d37d294bee8628965368e39ecd69d", "idempotency_key": "sha256:06628420ac5528ee187765c4f2d90e7108b41c4db866939e5b78050653801e52"}'),
	('purchase-completed', '', '1f1ffa68-8584-6ed2-bf37-c740740891d6', '1f1ffa68-8556-60f0-90ba-776834b5376d', NULL, '{"v": 4, "id": "1f1ffa68-8584-6ed2-bf37-c740740891d6", "ts": "2026-12-24T14:30:14.233877+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "stage": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "trail": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": []}', '{"kind": "reservation", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": ["effect:buy_label#1"], "has_undo": true, "is_final": false, "sequence": 4, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:06628420ac5528ee187765c4f2d90e7108b41c4db866939e5b78050653801e52", "journal_key": "buy_label#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:bf5bd3344c029be835e514adf27924fb8d7fc973dfa9581e6b8f9c7bc1349f4c", "step_version": 1, "output_digest": "sha256:74234287d2d5d65c6297c42246b0eef44c33330ed4407b252456a60dc068db13", "idempotency_key": "sha256:7b42790d6e8317f1968d55e876d4b87b5e472c40b4b5032fb162368bf9b29530"}'),
	('purchase-completed', '', '1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9', '1f1ffa68-8584-6ed2-bf37-c740740891d6', NULL, '{"v": 4, "id": "1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "ts": "2026-12-24T14:30:14.252912+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "stage": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "trail": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": ["trail", "spent"]}', '{"kind": "effect", "step": 4, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 5, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:7b42790d6e8317f1968d55e876d4b87b5e472c40b4b5032fb162368bf9b29530", "journal_key": "reply:buy_label#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:ceee33d0df0d1efcaa88d945d630e670c50c3bb3de71efa6f9b0aed2f7bf7170", "step_version": 1, "output_digest": "sha256:c06ffdd996543490d9d349b59669a908d63ace996f1151c776d7105d5398fc18", "idempotency_key": "sha256:97707379161dbd7e9762a6b3e4e2782f85859d2002a32a9b3a5b2b37497ae2c7"}'),
	('purchase-completed', '', '1f1ffa68-85ec-696a-9f16-a1623ddc377c', '1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9', NULL, '{"v": 4, "id": "1f1ffa68-85ec-696a-9f16-a1623ddc377c", "ts": "2026-12-24T14:30:14.276337+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "stage": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "trail": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": []}', '{"kind": "approval", "step": 5, "source": "loop", "effects": [{"id": "f19eed2f-4210-4828-9e3e-b939f35be9b5", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["4a262bb1dbd71711"], "has_undo": false, "is_final": false, "sequence": 6, "no_return": null, "step_name": "shipment", "parent_key": "sha256:97707379161dbd7e9762a6b3e4e2782f85859d2002a32a9b3a5b2b37497ae2c7", "journal_key": "approval:shipment#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:b2ee0c75206cb121253d17b47c57662f8d9bd1086dbcb3623510b02781c89156", "step_version": null, "output_digest": "sha256:3030474e564607c8032a220cc90f44f3c007824dd97e87aa981a461ae9705fb7", "idempotency_key": "sha256:1e7ec3e37a21e30f6b18db454f776780abda59c0ae878983ab32c78e2a00eeb9"}'),
	('reservation-answered', '', '1f1ffa68-8680-6c5a-824f-f05faa8eeb9d', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8680-6c5a-824f-f05faa8eeb9d", "ts": "2026-12-24T14:30:14.337033+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "request", "step": 0, "source": "loop", "effects": [{"id": "b988a743-d833-4d35-b34c-4c99efbf8e3c", "type": "Reserve.v1"}], "outcome": "committed", "parents": {}, "pending": ["request:b988a743-d833-4d35-b34c-4c99efbf8e3c"], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "Reserve.v1", "parent_key": null, "journal_key": "request:Reserve.v1#1", "random_seed": "6221826573085524020", "saga_status": "running", "input_digest": "sha256:0a8a86dbf6666638f39f1b2b9117a26bf79f0b15bcf730f45986191f350d6e01", "step_version": null, "output_digest": "sha256:dd77bb44cff9fd0b01c8b59ad0e033b7c5822a89712dc5a70aa6c1dd847855f0", "idempotency_key": "sha256:c612321eb08d21bc03c660e37983ca0016809f6fe71a6b32ad6260965cd0527c"}'),
	('reservation-answered', '', '1f1ffa68-86fa-6ae6-ab2d-2b8313b9689c', '1f1ffa68-8680-6c5a-824f-f05faa8eeb9d', NULL, '{"v": 4, "id": "1f1ffa68-86fa-6ae6-ab2d-2b8313b9689c", "ts": "2026-12-24T14:30:14.386967+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "reply", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "Reserve.v1", "parent_key": "sha256:c612321eb08d21bc03c660e37983ca0016809f6fe71a6b32ad6260965cd0527c", "journal_key": "reply:request:Reserve.v1#1", "random_seed": "6221826573085524020", "saga_status": "running", "input_digest": "sha256:67891053558fea2cd16fcf0147d008f20d19972498d60bda4905076ddbad6145", "step_version": null, "output_digest": "sha256:a7e3104ac401a1c40cc93665739e287fbd8e6ed27e7b06f355c098fedd9ad4cf", "idempotency_key": "sha256:b55a28abab13487f77598dd1b5a0b2c5ce61af58276bec879784b64870091d71"}'),
	('reservation-answered', '', '1f1ffa68-8706-6530-b9fa-d719585364a2', '1f1ffa68-86fa-6ae6-ab2d-2b8313b9689c', NULL, '{"v": 4, "id": "1f1ffa68-8706-6530-b9fa-d719585364a2", "ts": "2026-12-24T14:30:14.391736+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "approval", "step": 2, "source": "loop", "effects": [{"id": "cd0d2bc2-cd86-43c7-980a-5a873e6741b8", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["49b68dec2fe61109"], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "price", "parent_key": "sha256:b55a28abab13487f77598dd1b5a0b2c5ce61af58276bec879784b64870091d71", "journal_key": "approval:price#1", "random_seed": "6221826573085524020", "saga_status": "running", "input_digest": "sha256:37dc51e28d262d6ba86d25833759d5530faf44b4730a07b76820efe500fc8a6b", "step_version": null, "output_digest": "sha256:1cf651be8783c592629277986df1347a2935dd8fc60aca75192442f768079da5", "idempotency_key": "sha256:7e2b279b02d0728d0363e05f9fa6bca6938c956a12104a11c37ee807851be3b2"}'),
	('purchase-completed', '', '1f1ffa68-87ab-6c1a-a53d-a694d488ce8a', '1f1ffa68-85ec-696a-9f16-a1623ddc377c', NULL, '{"v": 4, "id": "1f1ffa68-87ab-6c1a-a53d-a694d488ce8a", "ts": "2026-12-24T14:30:14.459497+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "stage": "00000000000000000000000000000002.1f1ffa68-851c-644a-9395-8b57d45aa9e3", "trail": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": []}', '{"kind": "decision", "step": 6, "source": "loop", "effects": [{"id": "706e9734-7730-41c1-bfa3-b1d9b621e394", "type": "ApprovalDecided.v1"}], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 7, "no_return": null, "step_name": "shipment", "parent_key": "sha256:1e7ec3e37a21e30f6b18db454f776780abda59c0ae878983ab32c78e2a00eeb9", "journal_key": "decision:4a262bb1dbd71711", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:3030474e564607c8032a220cc90f44f3c007824dd97e87aa981a461ae9705fb7", "step_version": null, "output_digest": "sha256:f96a0b1aa9553d98a2771d61a24900ad25cbf2ee40cacdce0900379285e76616", "idempotency_key": "sha256:3a724f031571133654beec02d0203e6749300d5d94e5946086bbccf4677a13fa"}'),
	('purchase-completed', '', '1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79', '1f1ffa68-87ab-6c1a-a53d-a694d488ce8a', NULL, '{"v": 4, "id": "1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "ts": "2026-12-24T14:30:14.466758+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "shipped", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "stage": "00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "trail": "00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": ["stage", "trail"]}', '{"kind": "step", "step": 7, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 8, "no_return": null, "step_name": "ship", "parent_key": "sha256:3a724f031571133654beec02d0203e6749300d5d94e5946086bbccf4677a13fa", "journal_key": "ship#1", "random_seed": "8288412278039078372", "saga_status": "running", "input_digest": "sha256:b931b00ebff40d78783f7d3d2ffa17cd6ef0bae4a49e0a96feac3768d06ab5c1", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:2c73eca19ebf36af01a8b975b02fef534d88cd938bbcdc4c29a4be01831297be"}'),
	('purchase-completed', '', '1f1ffa68-87bd-67bd-b00e-156f0a788e29', '1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79', NULL, '{"v": 4, "id": "1f1ffa68-87bd-67bd-b00e-156f0a788e29", "ts": "2026-12-24T14:30:14.466758+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "shipped", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "stage": "00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "trail": "00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}, "updated_channels": []}', '{"kind": "saga", "step": 8, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 9, "no_return": null, "step_name": "completed", "parent_key": "sha256:2c73eca19ebf36af01a8b975b02fef534d88cd938bbcdc4c29a4be01831297be", "journal_key": "saga:completed", "random_seed": "8288412278039078372", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:ebff305c77b3d33c44975a34d30db74e28b5c47f5ec1ca009076b053bdd0d5a5"}'),
	('plan-completed', '', '1f1ffa68-8d00-63be-a696-8eeb4395366a', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8d00-63be-a696-8eeb4395366a", "ts": "2026-12-24T14:30:15.018387+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8d00-63be-a696-8eeb4395366a"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "15050639319451031894", "saga_status": "running", "input_digest": "sha256:6e32bc5b03ab4d239b1eff1de30de5007f906dda41e8f720240bbf6481496a60", "step_version": 1, "output_digest": "sha256:53baed33ff4f0f144a657eec803980eb03ae52c20b7c7764b0bf0a076e3dedd7", "idempotency_key": "sha256:24c0f90b3ccb464e8bc78e381876133a752363ae2e14485a6dad3428db448eea"}'),
	('purchase-refused', '', '1f1ffa68-881e-608a-befe-623bcec69039', NULL, NULL, '{"v": 4, "id": "1f1ffa68-881e-608a-befe-623bcec69039", "ts": "2026-12-24T14:30:14.506305+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "paid", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "stage": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "trail": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [{"id": "f2309ac0-49c0-4b36-bc26-28cf780a8976", "type": "Charged.v1"}], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "charge", "parent_key": null, "journal_key": "charge#1", "random_seed": "4478819391703422019", "saga_status": "running", "input_digest": "sha256:b0ff05345be8d6436ecd0d4496414be64670a537f66ba2b06a40fc000bb3ea4f", "step_version": 1, "output_digest": "sha256:7176be11b3d83da85f8b97359d2a54d712aaec393d919cb443c035fc3e014a2e", "idempotency_key": "sha256:2e930f01c74c775f2f7542f6353a895641cb85830d867286cc492f70ef5ffe52"}'),
	('purchase-refused', '', '1f1ffa68-8862-6cb2-ac8a-ed4206a4fa3c', '1f1ffa68-8840-6504-bec8-a223c642fd6b', NULL, '{"v": 4, "id": "1f1ffa68-8862-6cb2-ac8a-ed4206a4fa3c", "ts": "2026-12-24T14:30:14.534469+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 3, "no_return": null, "step_name": "schedule", "parent_key": "sha256:d0422e2bd14c49e335bea5dd790dd73be3e3f9507e730698e3fa36fab263cf78", "journal_key": "schedule#1", "random_seed": "4478819391703422019", "saga_status": "running", "input_digest": "sha256:611f3fea36fb7b2053eb26ef9a980be67d7ab80da4dc1037c95176ff0af3f1e7", "step_version": 1, "output_digest": "sha256:82980062277609e08700cf03a3b97b99af3d37d294bee8628965368e39ecd69d", "idempotency_key": "sha256:c81d15d1b3725f2ab95ff247d6d67582f5fa727ca4925a6e072efdbdd84c2c85"}'),
	('purchase-refused', '', '1f1ffa68-887c-6f90-81d4-d1fe13998a76', '1f1ffa68-8862-6cb2-ac8a-ed4206a4fa3c', NULL, '{"v": 4, "id": "1f1ffa68-887c-6f90-81d4-d1fe13998a76", "ts": "2026-12-24T14:30:14.545192+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "reservation", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": ["effect:buy_label#1"], "has_undo": true, "is_final": false, "sequence": 4, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:c81d15d1b3725f2ab95ff247d6d67582f5fa727ca4925a6e072efdbdd84c2c85", "journal_key": "buy_label#1", "random_seed": "4478819391703422019", "saga_status": "running", "input_digest": "sha256:0de13037315f735404d2654a6c85b0a796703f5615610e3dde9333aadf18d12e", "step_version": 1, "output_digest": "sha256:f18fee2088d9a8bfc50a9dc6d3277be9bb1921f4f5d2302b6d727e2b046a5719", "idempotency_key": "sha256:9df565d97f300de3b6e9a2106c799fe793a5f9031de42a038658d0e6568aa5b5"}'),
	('purchase-refused', '', '1f1ffa68-88aa-69c2-be68-d0085a6175e1', '1f1ffa68-887c-6f90-81d4-d1fe13998a76', NULL, '{"v": 4, "id": "1f1ffa68-88aa-69c2-be68-d0085a6175e1", "ts": "2026-12-24T14:30:14.563885+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": ["trail", "spent"]}', '{"kind": "effect", "step": 4, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 5, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:9df565d97f300de3b6e9a2106c799fe793a5f9031de42a038658d0e6568aa5b5", "journal_key": "reply:buy_label#1", "random_seed": "4478819391703422019", "saga_status": "running", "input_digest": "sha256:4f79c0dc9f300767c96eb747d55db3ce9c1c07adc460dc4bc539ce4f4a0ce89c", "step_version": 1, "output_digest": "sha256:033028eae82a8192bd4efc3c419c7125bde6860ba07a73933162ca6a7b8d0367", "idempotency_key": "sha256:de6ab7854ce742f7d1291de69c418d0cf2e55cd260cb53eb2e4945f83c6f1ee2"}'),
	('purchase-refused', '', '1f1ffa68-88d1-6888-9c84-7aec6920a7cf', '1f1ffa68-88aa-69c2-be68-d0085a6175e1', NULL, '{"v": 4, "id": "1f1ffa68-88d1-6888-9c84-7aec6920a7cf", "ts": "2026-12-24T14:30:14.579828+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "step", "step": 5, "source": "loop", "effects": [], "outcome": "refused", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 6, "no_return": null, "step_name": "ship", "parent_key": "sha256:de6ab7854ce742f7d1291de69c418d0cf2e55cd260cb53eb2e4945f83c6f1ee2", "journal_key": "ship#1", "random_seed": "4478819391703422019", "saga_status": "running", "input_digest": "sha256:44c8f84d883d587abfddc455e5d9b77ca5a3ca9731e97bae037fcccfd3f8eb3e", "step_version": 1, "output_digest": "sha256:3bed7ee9fbbe885c5fd903ba4a543bdd161cb241fd155c7ee663412f54be88f0", "idempotency_key": "sha256:d4412e18b50354c4bc2be5141351eba2f076986e2630cd41aeee6dff5c7a3e3c"}'),
	('purchase-refused', '', '1f1ffa68-88ea-6e64-b0d2-a44689eae425', '1f1ffa68-88d1-6888-9c84-7aec6920a7cf', NULL, '{"v": 4, "id": "1f1ffa68-88ea-6e64-b0d2-a44689eae425", "ts": "2026-12-24T14:30:14.590218+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "saga", "step": 6, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 7, "no_return": null, "step_name": "undoing", "parent_key": "sha256:d4412e18b50354c4bc2be5141351eba2f076986e2630cd41aeee6dff5c7a3e3c", "journal_key": "saga:undoing", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:3bed7ee9fbbe885c5fd903ba4a543bdd161cb241fd155c7ee663412f54be88f0", "idempotency_key": "sha256:b8c393553f0c6a67855db5f5d7a3e4b2e7af9b6fe7c50e09c80c90efa6fc2af4"}'),
	('purchase-refused', '', '1f1ffa68-8919-6c32-909c-a656d44add64', '1f1ffa68-88ea-6e64-b0d2-a44689eae425', NULL, '{"v": 4, "id": "1f1ffa68-8919-6c32-909c-a656d44add64", "ts": "2026-12-24T14:30:14.609413+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "reservation", "step": 7, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": ["effect:undo-1:buy_label#1"], "has_undo": false, "is_final": false, "sequence": 8, "no_return": null, "step_name": "void_label", "parent_key": "sha256:b8c393553f0c6a67855db5f5d7a3e4b2e7af9b6fe7c50e09c80c90efa6fc2af4", "journal_key": "undo-1:buy_label#1", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:92bf0729bc5dfbd049cfdbb0f3a2f167d8879511eb58d632f24acb795671c0b8", "step_version": null, "output_digest": "sha256:edf78f7e29c926449f44132f78a2996fb78a1960cdfe1237ea3c14670db1dd9f", "idempotency_key": "sha256:3b6f925eb46c0bcab4871133a9c391f37b67301bccc25487a2f59385b1c657db"}'),
	('purchase-refused', '', '1f1ffa68-8949-61f8-87c5-5e871a5630af', '1f1ffa68-8919-6c32-909c-a656d44add64', NULL, '{"v": 4, "id": "1f1ffa68-8949-61f8-87c5-5e871a5630af", "ts": "2026-12-24T14:30:14.628812+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "effect", "step": 8, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 9, "no_return": null, "step_name": "void_label", "parent_key": "sha256:3b6f925eb46c0bcab4871133a9c391f37b67301bccc25487a2f59385b1c657db", "journal_key": "reply:undo-1:buy_label#1", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:d83d570d7ca2de29ae300020253f0e60ddfb29e30ea8e07c2910159073eecf44", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:8dd593fda07a949daa4efb20a94007542fd9c7efa9a028226cf43d7d546818c2"}'),
	('purchase-refused', '', '1f1ffa68-8955-6c6e-9ad8-a7b668dd2199', '1f1ffa68-8949-61f8-87c5-5e871a5630af', NULL, '{"v": 4, "id": "1f1ffa68-8955-6c6e-9ad8-a7b668dd2199", "ts": "2026-12-24T14:30:14.633995+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "undo", "step": 9, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 10, "no_return": null, "step_name": "void_label", "parent_key": "sha256:8dd593fda07a949daa4efb20a94007542fd9c7efa9a028226cf43d7d546818c2", "journal_key": "undo:buy_label#1", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:ae1c0ddb4454d7755e7222ba149eedab09814e61be5db90c5f5f502ad5b629ad", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:0a4aa6ca6ed0daca7f11961a31dcef872b9d233f98ff118c5c991b8efe20a4cc"}'),
	('purchase-refused', '', '1f1ffa68-8974-6e98-b88b-c16a7b78000e', '1f1ffa68-8955-6c6e-9ad8-a7b668dd2199', NULL, '{"v": 4, "id": "1f1ffa68-8974-6e98-b88b-c16a7b78000e", "ts": "2026-12-24T14:30:14.646748+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "stage": "00000000000000000000000000000002.1f1ffa68-8840-6504-bec8-a223c642fd6b", "trail": "00000000000000000000000000000005.1f1ffa68-88aa-69c2-be68-d0085a6175e1", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "undo", "step": 10, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 11, "no_return": null, "step_name": "unschedule", "parent_key": "sha256:0a4aa6ca6ed0daca7f11961a31dcef872b9d233f98ff118c5c991b8efe20a4cc", "journal_key": "undo:schedule#1", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:7d7c07606a823fb4371c916c0ebc8d060afd9ee1fddd0c49754bda9ea5f36a7c", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:eaba97ed2fd3b1d3d1a3ddb0e97f8b45504cbbcd1867aaef5eca027cad7ea5e5"}'),
	('purchase-refused', '', '1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e', '1f1ffa68-898d-68d0-8531-a52069f5644f', NULL, '{"v": 4, "id": "1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "ts": "2026-12-24T14:30:14.670458+00:00", "versions_seen": {}, "channel_values": {"spent": "4.90", "stage": "refunded", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "stage": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "trail": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": ["stage", "trail", "spent"]}', '{"kind": "undo", "step": 12, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 13, "no_return": null, "step_name": "refund", "parent_key": "sha256:8fe097d7d1307d88f753ba60462d3a3b436df0ba8e0eda30882d3fb43b0c2ff8", "journal_key": "undo:charge#1", "random_seed": "4478819391703422019", "saga_status": "undoing", "input_digest": "sha256:3ccfa5962455e9a083d0a8029ba82267ebdc501f83f1a2a64bb0b8cdf1dadd16", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:5f54f3f05ff8d45a1619fef7cbc1e4af2f9ec4c3969111c6305dce91df87665d"}'),
	('purchase-refused', '', '1f1ffa68-89bf-6df8-ba94-22a78f61798e', '1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e', NULL, '{"v": 4, "id": "1f1ffa68-89bf-6df8-ba94-22a78f61798e", "ts": "2026-12-24T14:30:14.677452+00:00", "versions_seen": {}, "channel_values": {"spent": "4.90", "stage": "refunded", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "stage": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "trail": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}, "updated_channels": []}', '{"kind": "saga", "step": 13, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 14, "no_return": null, "step_name": "undone", "parent_key": "sha256:5f54f3f05ff8d45a1619fef7cbc1e4af2f9ec4c3969111c6305dce91df87665d", "journal_key": "saga:undone", "random_seed": "4478819391703422019", "saga_status": "undone", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:d8ac43483bc1a3de098d724dcde9840c22ba89455d2906465998f5fd123e92e2"}'),
	('reservation-completed', '', '1f1ffa68-8a0b-6d48-90f2-ff7558e96e08', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8a0b-6d48-90f2-ff7558e96e08", "ts": "2026-12-24T14:30:14.708564+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "request", "step": 0, "source": "loop", "effects": [{"id": "6fd9ff48-9b23-4643-9c1f-06328a86981e", "type": "Reserve.v1"}], "outcome": "committed", "parents": {}, "pending": ["request:6fd9ff48-9b23-4643-9c1f-06328a86981e"], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "Reserve.v1", "parent_key": null, "journal_key": "request:Reserve.v1#1", "random_seed": "7340745808076812743", "saga_status": "running", "input_digest": "sha256:30ddda61d74b7de7196db5d3b6dedceaa662077b695a00e7f42f5d65b4a1fb0d", "step_version": null, "output_digest": "sha256:aa66aeb47566160aac619fca1a634ccfedf269c1e1c4c46e6f19ae295e688845", "idempotency_key": "sha256:12fc7f24c4433d76197c639722f7768ad4b6331493b7436e7a3f0c2e9f94e8ce"}'),
	('reservation-completed', '', '1f1ffa68-8a6a-614a-a3db-7e024c274589', '1f1ffa68-8a0b-6d48-90f2-ff7558e96e08', NULL, '{"v": 4, "id": "1f1ffa68-8a6a-614a-a3db-7e024c274589", "ts": "2026-12-24T14:30:14.747169+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "reply", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "Reserve.v1", "parent_key": "sha256:12fc7f24c4433d76197c639722f7768ad4b6331493b7436e7a3f0c2e9f94e8ce", "journal_key": "reply:request:Reserve.v1#1", "random_seed": "7340745808076812743", "saga_status": "running", "input_digest": "sha256:3dc86ee4369f2f1439f8b9f85211c97bf3fa5f0bb1065cb8f35c47d9f15ae39a", "step_version": null, "output_digest": "sha256:a7e3104ac401a1c40cc93665739e287fbd8e6ed27e7b06f355c098fedd9ad4cf", "idempotency_key": "sha256:531020f75a70a0bea08d72a1d6b9aeeba13637668b409dd904e218e622076d9c"}'),
	('reservation-completed', '', '1f1ffa68-8a74-6618-8e1f-8aa1a7798c0b', '1f1ffa68-8a6a-614a-a3db-7e024c274589', NULL, '{"v": 4, "id": "1f1ffa68-8a74-6618-8e1f-8aa1a7798c0b", "ts": "2026-12-24T14:30:14.751388+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "settle", "parent_key": "sha256:531020f75a70a0bea08d72a1d6b9aeeba13637668b409dd904e218e622076d9c", "journal_key": "settle#1", "random_seed": "7340745808076812743", "saga_status": "running", "input_digest": "sha256:bb3d705939ea72a7b4aac57cf1f8367df2705dc4490d69c43693703915fccf9c", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:264a71b7ae85365257109b850a9f57e3a51505b079651a09273b4828da47de5c"}'),
	('reservation-completed', '', '1f1ffa68-8a80-6ada-a27f-e86df60dcc25', '1f1ffa68-8a74-6618-8e1f-8aa1a7798c0b', NULL, '{"v": 4, "id": "1f1ffa68-8a80-6ada-a27f-e86df60dcc25", "ts": "2026-12-24T14:30:14.756425+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "saga", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 4, "no_return": null, "step_name": "completed", "parent_key": "sha256:264a71b7ae85365257109b850a9f57e3a51505b079651a09273b4828da47de5c", "journal_key": "saga:completed", "random_seed": "7340745808076812743", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:d80962bf1719b568a375f18b6996991750c52b19cecf5886a6249a67e5004336"}'),
	('quote-completed', '', '1f1ffa68-8b5d-607a-aeac-bca6ae37581c', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "ts": "2026-12-24T14:30:14.846681+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "stage": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "trail": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "limits": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "discount": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "1164391247107396740", "saga_status": "running", "input_digest": "sha256:297722b9f388dba4f97f485916457b924ff4f854e8eb9034b0cfb61c8f4d74f3", "step_version": 1, "output_digest": "sha256:ca48de87f3bd50b2385b5f0648cb0e071c0a0e69d7d9958a65350cf8866b9fd2", "idempotency_key": "sha256:43ef969fd6561c4daa9aa57a218156f256545f027561b981f378ec09fc89ec7f"}'),
	('quote-completed', '', '1f1ffa68-8b6a-652c-a421-7aad4b20ef50', '1f1ffa68-8b5d-607a-aeac-bca6ae37581c', NULL, '{"v": 4, "id": "1f1ffa68-8b6a-652c-a421-7aad4b20ef50", "ts": "2026-12-24T14:30:14.852126+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "stage": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "trail": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "limits": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "discount": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}, "updated_channels": []}', '{"kind": "state", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "read", "parent_key": "sha256:43ef969fd6561c4daa9aa57a218156f256545f027561b981f378ec09fc89ec7f", "journal_key": "state:#1", "random_seed": "1164391247107396740", "saga_status": "running", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:9c63336c39a664fe766d3186a01eafa40f0c469d0de758fa0e3ee3680a002574", "idempotency_key": "sha256:5066e9db0582a88889a064ad1a80e4927aac7b5a45db2ca28eb17afb87860955"}'),
	('quote-completed', '', '1f1ffa68-8b73-62c6-8ab8-9f94931a7d63', '1f1ffa68-8b6a-652c-a421-7aad4b20ef50', NULL, '{"v": 4, "id": "1f1ffa68-8b73-62c6-8ab8-9f94931a7d63", "ts": "2026-12-24T14:30:14.855751+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "stage": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "trail": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "limits": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "discount": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "settle", "parent_key": "sha256:5066e9db0582a88889a064ad1a80e4927aac7b5a45db2ca28eb17afb87860955", "journal_key": "settle@offer", "random_seed": "1164391247107396740", "saga_status": "running", "input_digest": "sha256:f39830ef3f094a0a1b28699adf988077ed94cf5a377ae2634e5166ec633602ec", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:7a80267fc1db539e2638745d0386653cfb975fd238d13fd3ec40eb3c45c80182"}'),
	('quote-completed', '', '1f1ffa68-8b7d-62b2-bdf9-8abb28a1d92b', '1f1ffa68-8b73-62c6-8ab8-9f94931a7d63', NULL, '{"v": 4, "id": "1f1ffa68-8b7d-62b2-bdf9-8abb28a1d92b", "ts": "2026-12-24T14:30:14.859845+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "stage": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "trail": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "limits": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "discount": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}, "updated_channels": []}', '{"kind": "saga", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 4, "no_return": null, "step_name": "completed", "parent_key": "sha256:7a80267fc1db539e2638745d0386653cfb975fd238d13fd3ec40eb3c45c80182", "journal_key": "saga:completed", "random_seed": "1164391247107396740", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:92d495998a215f0488af9098f6a11f134de73e2fa4e32fd845a5404973fa3031"}'),
	('booking-completed', '', '1f1ffa68-8bc6-6fd4-8373-18bc0050f1c5', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8bc6-6fd4-8373-18bc0050f1c5", "ts": "2026-12-24T14:30:14.890082+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "lease", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 1, "no_return": null, "step_name": "attic", "parent_key": null, "journal_key": "lease:#1:attic", "random_seed": "17809418351645767173", "saga_status": "running", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:13dfb96a93aed9e4f46b7fad4bcf3fd3afa56e266a1a1bba7858b0b8a29b3ca3"}'),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', '', '1f1ffa68-8d5b-66ba-bb89-d3c17991a556', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8d5b-66ba-bb89-d3c17991a556", "ts": "2026-12-24T14:30:15.055737+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8d5b-66ba-bb89-d3c17991a556"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "14860171279824054112", "saga_status": "running", "input_digest": "sha256:0e5b96c0aaf7d37b171e575a6421a5163b8a04317045726eb0cbec3f2bc91e84", "step_version": 1, "output_digest": "sha256:b260513effe1404b72fbce3df0f49a5437642add8c2671e3fef90a5c1a142a74", "idempotency_key": "sha256:bcbf309c21b7321fc90540adda1e2462f9abef394d1651591dfb44a95f8d3650"}'),
	('booking-completed', '', '1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae', '1f1ffa68-8bc6-6fd4-8373-18bc0050f1c5', NULL, '{"v": 4, "id": "1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae", "ts": "2026-12-24T14:30:14.895178+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000002.1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "hold", "parent_key": "sha256:13dfb96a93aed9e4f46b7fad4bcf3fd3afa56e266a1a1bba7858b0b8a29b3ca3", "journal_key": "hold#1", "random_seed": "17809418351645767173", "saga_status": "running", "input_digest": "sha256:c97e340a8bff18db0056e65dd3c36f60f40396897eade3ed18cef860e7e9422c", "step_version": 1, "output_digest": "sha256:bfb0d52315a233f6e1e100ebf1e55309e5e50e4d71c2982838fdc05972cd5736", "idempotency_key": "sha256:14e48b3b36d0c524fb97df27f9d5eb067c12a44149d74a968e0d1d54eb3c368e"}'),
	('booking-completed', '', '1f1ffa68-8be1-6a64-b9ec-34bab1ae7e7b', '1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae', NULL, '{"v": 4, "id": "1f1ffa68-8be1-6a64-b9ec-34bab1ae7e7b", "ts": "2026-12-24T14:30:14.901002+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000002.1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "settle", "parent_key": "sha256:14e48b3b36d0c524fb97df27f9d5eb067c12a44149d74a968e0d1d54eb3c368e", "journal_key": "settle#1", "random_seed": "17809418351645767173", "saga_status": "running", "input_digest": "sha256:12c6f29ce02656ec210c7acc13512091a5215299298499dafa651226bd44b20c", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:fda130bb9c10f456ffe4e392661af2b164aeae40bcfacd39fe87085f06ea6256"}'),
	('booking-completed', '', '1f1ffa68-8bf5-69ce-b8f7-a2f210c921d4', '1f1ffa68-8be1-6a64-b9ec-34bab1ae7e7b', NULL, '{"v": 4, "id": "1f1ffa68-8bf5-69ce-b8f7-a2f210c921d4", "ts": "2026-12-24T14:30:14.909179+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000002.1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae"}, "updated_channels": []}', '{"kind": "saga", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 4, "no_return": null, "step_name": "completed", "parent_key": "sha256:fda130bb9c10f456ffe4e392661af2b164aeae40bcfacd39fe87085f06ea6256", "journal_key": "saga:completed", "random_seed": "17809418351645767173", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:8fa712ec6ca4e01f4671db17095a907c6eae257b7046fdff8e57e828b872ddd5"}'),
	('subscription-completed', '', '1f1ffa68-8c36-6366-8c9f-6a9addb66844', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8c36-6366-8c9f-6a9addb66844", "ts": "2026-12-24T14:30:14.935639+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8c36-6366-8c9f-6a9addb66844"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "18363100986858726093", "saga_status": "running", "input_digest": "sha256:43de3a417d75f4818c5a553268b80ce3a5805109a3bbc6b605e9fb0b8f50b485", "step_version": 1, "output_digest": "sha256:fefc511c9df9d733b4c544d7f4209552c9c9d9c6b31d044a26d4208aae426b72", "idempotency_key": "sha256:968b36121bdafa591cf83d0b5ac84f25ab957781db391eacc726392bc18ade73"}'),
	('subscription-completed', '', '1f1ffa68-8c87-63c4-85df-7319035ff595', '1f1ffa68-8c36-6366-8c9f-6a9addb66844', NULL, '{"v": 4, "id": "1f1ffa68-8c87-63c4-85df-7319035ff595", "ts": "2026-12-24T14:30:14.968826+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8c36-6366-8c9f-6a9addb66844"}, "updated_channels": []}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "hold", "parent_key": "sha256:968b36121bdafa591cf83d0b5ac84f25ab957781db391eacc726392bc18ade73", "journal_key": "hold#2", "random_seed": "5628329618467640665", "saga_status": "running", "input_digest": "sha256:68a90152c04505f5f2f397b31c13447056085e8176be9daa43b182b9d731b2e4", "step_version": 1, "output_digest": "sha256:ac6d91b84dfe4db35b14ce87cbf71542fb657018615eefea6f062bed0b895bac", "idempotency_key": "sha256:e214526e3f6766beb9a623cb217a77a589b73ef488318bc29f51915c277e6d13"}'),
	('subscription-completed', '', '1f1ffa68-8c99-63b2-ad6c-fb60e809f572', '1f1ffa68-8c87-63c4-85df-7319035ff595', NULL, '{"v": 4, "id": "1f1ffa68-8c99-63b2-ad6c-fb60e809f572", "ts": "2026-12-24T14:30:14.976197+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8c36-6366-8c9f-6a9addb66844"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "settle", "parent_key": "sha256:e214526e3f6766beb9a623cb217a77a589b73ef488318bc29f51915c277e6d13", "journal_key": "settle#1", "random_seed": "5628329618467640665", "saga_status": "running", "input_digest": "sha256:cbf3b68b61378f216a397cec26a02ea474c3f81cb2e70847ca0e586eb0cc8416", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:41e715f046fc9dbae72880195b84e49ad256383b159d000a594e8b0673e75309"}'),
	('subscription-completed', '', '1f1ffa68-8ca8-6862-873c-eedab4cf2f70', '1f1ffa68-8c99-63b2-ad6c-fb60e809f572', NULL, '{"v": 4, "id": "1f1ffa68-8ca8-6862-873c-eedab4cf2f70", "ts": "2026-12-24T14:30:14.982461+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8c36-6366-8c9f-6a9addb66844"}, "updated_channels": []}', '{"kind": "saga", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 4, "no_return": null, "step_name": "completed", "parent_key": "sha256:41e715f046fc9dbae72880195b84e49ad256383b159d000a594e8b0673e75309", "journal_key": "saga:completed", "random_seed": "5628329618467640665", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:63dcb7a8ed6d137fb46a46ed28ca918750302213e8cdf8e2e53534110f31ec2f"}'),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', '', '1f1ffa68-8d5b-66bb-a1ad-f7466def0cc8', '1f1ffa68-8d5b-66ba-bb89-d3c17991a556', NULL, '{"v": 4, "id": "1f1ffa68-8d5b-66bb-a1ad-f7466def0cc8", "ts": "2026-12-24T14:30:15.055737+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8d5b-66ba-bb89-d3c17991a556"}, "updated_channels": []}', '{"kind": "saga", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "completed", "parent_key": "sha256:bcbf309c21b7321fc90540adda1e2462f9abef394d1651591dfb44a95f8d3650", "journal_key": "saga:completed", "random_seed": "14860171279824054112", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:e2ac583aab56956dfd77d64c90964515dd3e24f269a7f803ad14d3264a536dce"}'),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', '', '1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef", "ts": "2026-12-24T14:30:15.100624+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "15754287273824409278", "saga_status": "running", "input_digest": "sha256:0e71c9d61a801b86235274dfab92b15dfb859514f351bf1627e1bc07bca5b60c", "step_version": 1, "output_digest": "sha256:ff5787247e47515ceb840484593923efb6b806b422ff5fe66ead3ad6b5de6d91", "idempotency_key": "sha256:866d7546654e27270a2fce33243b78879c3817ce2dffdf9c6efa6d0540898059"}'),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', '', '1f1ffa68-8dc9-6021-b695-360420c68527', '1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef', NULL, '{"v": 4, "id": "1f1ffa68-8dc9-6021-b695-360420c68527", "ts": "2026-12-24T14:30:15.100624+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef"}, "updated_channels": []}', '{"kind": "saga", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "completed", "parent_key": "sha256:866d7546654e27270a2fce33243b78879c3817ce2dffdf9c6efa6d0540898059", "journal_key": "saga:completed", "random_seed": "15754287273824409278", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:5cc21b38f3545393509efc529d8933f96613bdbf5011d0ffb39d9c0162932623"}'),
	('plan-completed', '', '1f1ffa68-8df7-65c4-9a15-f694b667b93c', '1f1ffa68-8d00-63be-a696-8eeb4395366a', NULL, '{"v": 4, "id": "1f1ffa68-8df7-65c4-9a15-f694b667b93c", "ts": "2026-12-24T14:30:15.119610+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8d00-63be-a696-8eeb4395366a"}, "updated_channels": []}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "settle", "parent_key": "sha256:24c0f90b3ccb464e8bc78e381876133a752363ae2e14485a6dad3428db448eea", "journal_key": "settle#1", "random_seed": "15050639319451031894", "saga_status": "running", "input_digest": "sha256:f1909c90356796b178a0f070f9edf8ec73c9507bae564095165ffcaddfc6332f", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:caf0ac5c7e4748befd15d5435f652acb5d27e2d4f6874f24293249f65a837884"}'),
	('plan-completed', '', '1f1ffa68-8e05-6804-964a-8065f91d8b4c', '1f1ffa68-8df7-65c4-9a15-f694b667b93c', NULL, '{"v": 4, "id": "1f1ffa68-8e05-6804-964a-8065f91d8b4c", "ts": "2026-12-24T14:30:15.125402+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8d00-63be-a696-8eeb4395366a"}, "updated_channels": []}', '{"kind": "saga", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "completed", "parent_key": "sha256:caf0ac5c7e4748befd15d5435f652acb5d27e2d4f6874f24293249f65a837884", "journal_key": "saga:completed", "random_seed": "15050639319451031894", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:47770f5f10c703e55c298c6d5f599f2ee6b32ad7e9db41892ba528eb6f44be7f"}'),
	('subscription-abandoned', '', '1f1ffa68-8e60-6a74-be9f-5af87e0012d8', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8e60-6a74-be9f-5af87e0012d8", "ts": "2026-12-24T14:30:15.162738+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-8e60-6a74-be9f-5af87e0012d8"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "9156248863627294839", "saga_status": "running", "input_digest": "sha256:43de3a417d75f4818c5a553268b80ce3a5805109a3bbc6b605e9fb0b8f50b485", "step_version": 1, "output_digest": "sha256:fefc511c9df9d733b4c544d7f4209552c9c9d9c6b31d044a26d4208aae426b72", "idempotency_key": "sha256:d9b090a46f96acef1a35e7838de5a82a9331ab965e4927fc57e67dce58848df1"}'),
	('weighing-completed', '', '1f1ffa68-8f0e-6764-81e8-c7515988e023', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8f0e-6764-81e8-c7515988e023", "ts": "2026-12-24T14:30:15.233930+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "weigh", "parent_key": null, "journal_key": "weigh#1", "random_seed": "9819426620183911484", "saga_status": "running", "input_digest": "sha256:d12b59f6f760de2712eb596685a87451ec1839398000e9da7c10fe942dd110a6", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:d38aca2ceb114542236517a7f3386388b34c93703cc5a30299ed128b70b96157"}'),
	('weighing-completed', '', '1f1ffa68-8f20-6252-8b2d-e3a00a3c7016', '1f1ffa68-8f0e-6764-81e8-c7515988e023', NULL, '{"v": 4, "id": "1f1ffa68-8f20-6252-8b2d-e3a00a3c7016", "ts": "2026-12-24T14:30:15.241173+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "settle", "parent_key": "sha256:d38aca2ceb114542236517a7f3386388b34c93703cc5a30299ed128b70b96157", "journal_key": "settle#1", "random_seed": "9819426620183911484", "saga_status": "running", "input_digest": "sha256:6ae9ee7219319c0d2b2018453c277f4cbec6f69401c93007bf6c178e5681d64c", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:3bc1c6ecfce0c014c9672b895941aedf5da4c0d408910c046d4ba326db5d32d4"}'),
	('weighing-completed', '', '1f1ffa68-8f2e-6348-880b-eb87adda6b38', '1f1ffa68-8f20-6252-8b2d-e3a00a3c7016', NULL, '{"v": 4, "id": "1f1ffa68-8f2e-6348-880b-eb87adda6b38", "ts": "2026-12-24T14:30:15.246932+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "saga", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "completed", "parent_key": "sha256:3bc1c6ecfce0c014c9672b895941aedf5da4c0d408910c046d4ba326db5d32d4", "journal_key": "saga:completed", "random_seed": "9819426620183911484", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:3873fc5fd4c05cbefb79ed748cac5f58f19e8f31160fb2fb027f2104179497f4"}'),
	('report-completed', '', '1f1ffa68-8f76-6120-b1f6-3ebc3f844061', NULL, NULL, '{"v": 4, "id": "1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "ts": "2026-12-24T14:30:15.276368+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "started", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "stage": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "trail": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "limits": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "discount": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "checkpoint", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 1, "no_return": null, "step_name": "mirror_checkpoint", "parent_key": null, "journal_key": "checkpoint:01a2a875-b1db-70ad-8abd-c6a39c89f49a:mirror#1", "random_seed": null, "saga_status": "mirrored", "input_digest": "sha256:16c934403c46b9f33b3630803c085ed64f9506b030ad98ae564efacbb0ca9da1", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:657e4d3619386126422cf3de68c1acf222be1c71fe96cd0f03379fd9b5abeb19"}'),
	('report-completed', '', '1f1ffa68-8f80-6ddc-8b33-0d76247919a7', '1f1ffa68-8f76-6120-b1f6-3ebc3f844061', NULL, '{"v": 4, "id": "1f1ffa68-8f80-6ddc-8b33-0d76247919a7", "ts": "2026-12-24T14:30:15.280790+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "finished", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "stage": "00000000000000000000000000000002.1f1ffa68-8f80-6ddc-8b33-0d76247919a7", "trail": "00000000000000000000000000000002.1f1ffa68-8f80-6ddc-8b33-0d76247919a7", "limits": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "discount": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061"}, "updated_channels": ["stage", "trail"]}', '{"kind": "checkpoint", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "mirror_checkpoint", "parent_key": "sha256:657e4d3619386126422cf3de68c1acf222be1c71fe96cd0f03379fd9b5abeb19", "journal_key": "checkpoint:01a2a875-b1db-70ad-8abd-c6a39c89f49a:mirror#2", "random_seed": null, "saga_status": "mirrored", "input_digest": "sha256:7b50ec2938f2c376a13f88653ecd2bdc541ab2a9e2b0cb354e7ff23c5011943a", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:f0985e125017b7a6e33dd4ddfe2180de78d69587837c3f4767d601ef563a95ef"}'),
	('purchase-waiting', '', '1f1ffa68-906e-6d5c-af14-ad3f4a6ba308', NULL, NULL, '{"v": 4, "id": "1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "ts": "2026-12-24T14:30:15.378262+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "paid", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "stage": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "trail": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [{"id": "962b1ac7-e90a-4ca2-858f-9953813cdd3b", "type": "Charged.v1"}], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "charge", "parent_key": null, "journal_key": "charge#1", "random_seed": "1994231754121696468", "saga_status": "running", "input_digest": "sha256:d08b9fee2abd6ebec3e6b2dac0a4e46976a0799a841de8347568340feb8508aa", "step_version": 1, "output_digest": "sha256:9ba410568afce890fb803c468de0cdc35b8dd6fc0adf838cfc9ed7abd8f2d2e4", "idempotency_key": "sha256:353708e2011dd93a8ada603b13cfb24a46f5fa6d3eb0d354536c4f9237b6a07b"}'),
	('booking-waiting', '', '1f1ffa68-91bc-6e66-b633-51d5c4be7118', '1f1ffa68-91b2-6100-9135-ce7fec89c58f', NULL, '{"v": 4, "id": "1f1ffa68-91bc-6e66-b633-51d5c4be7118", "ts": "2026-12-24T14:30:15.515095+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000002.1f1ffa68-91bc-6e66-b633-51d5c4be7118"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "hold", "parent_key": "sha256:dbf43d960001841e4a716bb94d744efad30bd970830105ab34d92ad173851a46", "journal_key": "hold#1", "random_seed": "13218583479070133624", "saga_status": "running", "input_digest": "sha256:c97e340a8bff18db0056e65dd3c36f60f40396897eade3ed18cef860e7e9422c", "step_version": 1, "output_digest": "sha256:bfb0d52315a233f6e1e100ebf1e55309e5e50e4d71c2982838fdc05972cd5736", "idempotency_key": "sha256:b66d07deedf16c778ae735242057af424c395245e55a1e035d6f61799d211c75"}'),
	('purchase-waiting', '', '1f1ffa68-90b4-673a-a51e-ee4ad63dc3c5', '1f1ffa68-908d-62fc-852f-72ea7d79b30b', NULL, '{"v": 4, "id": "1f1ffa68-90b4-673a-a51e-ee4ad63dc3c5", "ts": "2026-12-24T14:30:15.406777+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "stage": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "trail": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 3, "no_return": null, "step_name": "schedule", "parent_key": "sha256:67497749021346c53e795e56b7f58134df7200f723455f6e960ba36b49a62cf6", "journal_key": "schedule#1", "random_seed": "1994231754121696468", "saga_status": "running", "input_digest": "sha256:611f3fea36fb7b2053eb26ef9a980be67d7ab80da4dc1037c95176ff0af3f1e7", "step_version": 1, "output_digest": "sha256:82980062277609e08700cf03a3b97b99af3d37d294bee8628965368e39ecd69d", "idempotency_key": "sha256:bac194330675983e3e4e7c3b865e34bd2f986d42bb9135c9e59ac8395696d2f9"}'),
	('purchase-waiting', '', '1f1ffa68-90c8-6960-9cfc-f41a93e05006', '1f1ffa68-90b4-673a-a51e-ee4ad63dc3c5', NULL, '{"v": 4, "id": "1f1ffa68-90c8-6960-9cfc-f41a93e05006", "ts": "2026-12-24T14:30:15.415024+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "stage": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "trail": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}, "updated_channels": []}', '{"kind": "reservation", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": ["effect:buy_label#1"], "has_undo": true, "is_final": false, "sequence": 4, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:bac194330675983e3e4e7c3b865e34bd2f986d42bb9135c9e59ac8395696d2f9", "journal_key": "buy_label#1", "random_seed": "1994231754121696468", "saga_status": "running", "input_digest": "sha256:0de13037315f735404d2654a6c85b0a796703f5615610e3dde9333aadf18d12e", "step_version": 1, "output_digest": "sha256:cc9d9012a670a16fb237994376936b48953c3504cbd39f5634b35fe9892fc312", "idempotency_key": "sha256:f180f30be763be01b0124a66e95279b9680c54e0fc2410b65d7a889fd1d9d04d"}'),
	('purchase-waiting', '', '1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd', '1f1ffa68-90c8-6960-9cfc-f41a93e05006', NULL, '{"v": 4, "id": "1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "ts": "2026-12-24T14:30:15.432474+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "stage": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "trail": "00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}, "updated_channels": ["trail", "spent"]}', '{"kind": "effect", "step": 4, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 5, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:f180f30be763be01b0124a66e95279b9680c54e0fc2410b65d7a889fd1d9d04d", "journal_key": "reply:buy_label#1", "random_seed": "1994231754121696468", "saga_status": "running", "input_digest": "sha256:7970eaa7747564c4ccb3b4d978909ee7a9ab140be6c3e0c7b383548d1f670ebe", "step_version": 1, "output_digest": "sha256:e3ec58d4e03527e587e34775958d76b34ff99bf884e47eebf43ea831db4b913b", "idempotency_key": "sha256:10653db805b578608af62a8117420f4ae0e5fe6ccf01a68f45ef4447960880f8"}'),
	('purchase-waiting', '', '1f1ffa68-912b-60f6-af4f-d76fa0a19ea2', '1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd', NULL, '{"v": 4, "id": "1f1ffa68-912b-60f6-af4f-d76fa0a19ea2", "ts": "2026-12-24T14:30:15.455359+00:00", "versions_seen": {}, "channel_values": {"spent": "24.80", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "stage": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "trail": "00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}, "updated_channels": []}', '{"kind": "approval", "step": 5, "source": "loop", "effects": [{"id": "b4777eb5-e987-461b-93cd-956f57795da4", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["f500badd0bb645f3"], "has_undo": false, "is_final": false, "sequence": 6, "no_return": null, "step_name": "shipment", "parent_key": "sha256:10653db805b578608af62a8117420f4ae0e5fe6ccf01a68f45ef4447960880f8", "journal_key": "approval:shipment#1", "random_seed": "1994231754121696468", "saga_status": "running", "input_digest": "sha256:a3690db4713cf329c7e7e8cbb0e0b75bb708b409fcb1b51dcc17519af15adee8", "step_version": null, "output_digest": "sha256:468cd8b904ad3911b2211d53eab11b6f6a291c9e8fa578bb78435ba2be9faaea", "idempotency_key": "sha256:ec4d6ae181c089c70b8209c3965d6a1644cff3d161bc4a173c9abec78093de47"}'),
	('booking-waiting', '', '1f1ffa68-91b2-6100-9135-ce7fec89c58f', NULL, NULL, '{"v": 4, "id": "1f1ffa68-91b2-6100-9135-ce7fec89c58f", "ts": "2026-12-24T14:30:15.510656+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "lease", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 1, "no_return": null, "step_name": "library", "parent_key": null, "journal_key": "lease:#1:library", "random_seed": "13218583479070133624", "saga_status": "running", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:dbf43d960001841e4a716bb94d744efad30bd970830105ab34d92ad173851a46"}'),
	('booking-waiting', '', '1f1ffa68-91c9-6436-9974-d30a03e5f8da', '1f1ffa68-91bc-6e66-b633-51d5c4be7118', NULL, '{"v": 4, "id": "1f1ffa68-91c9-6436-9974-d30a03e5f8da", "ts": "2026-12-24T14:30:15.520159+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000002.1f1ffa68-91bc-6e66-b633-51d5c4be7118"}, "updated_channels": []}', '{"kind": "approval", "step": 2, "source": "loop", "effects": [{"id": "85d9e112-7a4c-4f76-95e3-0a0cc6533d8a", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["158726b7763c30d0"], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "booking", "parent_key": "sha256:b66d07deedf16c778ae735242057af424c395245e55a1e035d6f61799d211c75", "journal_key": "approval:booking#1", "random_seed": "13218583479070133624", "saga_status": "running", "input_digest": "sha256:00b06dfa10bca415985aa3bfcfd25f2b4843af20d3fdc5429c30e0bb125bd12f", "step_version": null, "output_digest": "sha256:6d135eeae520c7a2d87e4c00e3cc7c0773b0f50a332260683781e26abb801ff9", "idempotency_key": "sha256:dc1c08d03a8ec31f1152c5c148dd91868126f4a321f557fe8334cd5a1e032da7"}'),
	('subscription-waiting', '', '1f1ffa68-9239-66b4-a8d9-c061a052caa6', NULL, NULL, '{"v": 4, "id": "1f1ffa68-9239-66b4-a8d9-c061a052caa6", "ts": "2026-12-24T14:30:15.566098+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-9239-66b4-a8d9-c061a052caa6"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "9480786962743823753", "saga_status": "running", "input_digest": "sha256:43de3a417d75f4818c5a553268b80ce3a5805109a3bbc6b605e9fb0b8f50b485", "step_version": 1, "output_digest": "sha256:fefc511c9df9d733b4c544d7f4209552c9c9d9c6b31d044a26d4208aae426b72", "idempotency_key": "sha256:30c0cd7043d15106d910275531e6f550ad48ea6fdf1a26d5fdd1b042e80e98c4"}'),
	('subscription-waiting', '', '1f1ffa68-9295-678e-a23f-aadd11edc056', '1f1ffa68-9239-66b4-a8d9-c061a052caa6', NULL, '{"v": 4, "id": "1f1ffa68-9295-678e-a23f-aadd11edc056", "ts": "2026-12-24T14:30:15.603803+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-9239-66b4-a8d9-c061a052caa6"}, "updated_channels": []}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "hold", "parent_key": "sha256:30c0cd7043d15106d910275531e6f550ad48ea6fdf1a26d5fdd1b042e80e98c4", "journal_key": "hold#2", "random_seed": "7314433666631676139", "saga_status": "running", "input_digest": "sha256:68a90152c04505f5f2f397b31c13447056085e8176be9daa43b182b9d731b2e4", "step_version": 1, "output_digest": "sha256:ac6d91b84dfe4db35b14ce87cbf71542fb657018615eefea6f062bed0b895bac", "idempotency_key": "sha256:30bf134caf0525b137a4320cce906792e6962d8886514d604f091df5a1203446"}'),
	('subscription-waiting', '', '1f1ffa68-92a4-6b08-831c-d320c56c3fa6', '1f1ffa68-9295-678e-a23f-aadd11edc056', NULL, '{"v": 4, "id": "1f1ffa68-92a4-6b08-831c-d320c56c3fa6", "ts": "2026-12-24T14:30:15.610036+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-9239-66b4-a8d9-c061a052caa6"}, "updated_channels": []}', '{"kind": "approval", "step": 2, "source": "loop", "effects": [{"id": "e982f0e6-126f-4d6c-8692-8080b8573425", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["dcbb157a16b65103"], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "renewal", "parent_key": "sha256:30bf134caf0525b137a4320cce906792e6962d8886514d604f091df5a1203446", "journal_key": "approval:renewal#1", "random_seed": "7314433666631676139", "saga_status": "running", "input_digest": "sha256:b62a00905694ca7f9b4c9c3601e87559d749c43723438c950504cf85717dfe49", "step_version": null, "output_digest": "sha256:31ac44c257664185729c4c95d2adb4608e18af20ec1b138644ee20e5fdc4ef15", "idempotency_key": "sha256:3afa84a61109a641af1397b60902248fb554da8805a06b50936211f6f0462fcb"}'),
	('plan-between-children', '', '1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3', NULL, NULL, '{"v": 4, "id": "1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3", "ts": "2026-12-24T14:30:15.666945+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "12739336170520781821", "saga_status": "running", "input_digest": "sha256:6e32bc5b03ab4d239b1eff1de30de5007f906dda41e8f720240bbf6481496a60", "step_version": 1, "output_digest": "sha256:53baed33ff4f0f144a657eec803980eb03ae52c20b7c7764b0bf0a076e3dedd7", "idempotency_key": "sha256:24305bbedacda8eb5d31bbac088bb201dd6a8975fa2b9bd9eb5d010dc08ac84d"}'),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', '', '1f1ffa68-938d-602e-85c7-7e4d5d21a062', NULL, NULL, '{"v": 4, "id": "1f1ffa68-938d-602e-85c7-7e4d5d21a062", "ts": "2026-12-24T14:30:15.705195+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-938d-602e-85c7-7e4d5d21a062"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "1077140661529586642", "saga_status": "running", "input_digest": "sha256:0e5b96c0aaf7d37b171e575a6421a5163b8a04317045726eb0cbec3f2bc91e84", "step_version": 1, "output_digest": "sha256:b260513effe1404b72fbce3df0f49a5437642add8c2671e3fef90a5c1a142a74", "idempotency_key": "sha256:8314a522588d13e73b3fa26dc1626250de6332d3de4a141b50d2a2656fbc8f0a"}'),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', '', '1f1ffa68-938d-602f-aec0-b4491e3be084', '1f1ffa68-938d-602e-85c7-7e4d5d21a062', NULL, '{"v": 4, "id": "1f1ffa68-938d-602f-aec0-b4491e3be084", "ts": "2026-12-24T14:30:15.705195+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-938d-602e-85c7-7e4d5d21a062"}, "updated_channels": []}', '{"kind": "saga", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "completed", "parent_key": "sha256:8314a522588d13e73b3fa26dc1626250de6332d3de4a141b50d2a2656fbc8f0a", "journal_key": "saga:completed", "random_seed": "1077140661529586642", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:2ef585b0b2e137f1161975ba220ed0f689d88e2bb4e66fb88a73463f6d2590e0"}'),
	('plan-between-children', '', '1f1ffa68-93b8-64c2-b92e-dad5e014fea3', '1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3', NULL, '{"v": 4, "id": "1f1ffa68-93b8-64c2-b92e-dad5e014fea3", "ts": "2026-12-24T14:30:15.722925+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3"}, "updated_channels": []}', '{"kind": "approval", "step": 1, "source": "loop", "effects": [{"id": "7c86d054-4e59-4acd-a470-ec350083d8fb", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["deabc79edbb67c39"], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "second instalment", "parent_key": "sha256:24305bbedacda8eb5d31bbac088bb201dd6a8975fa2b9bd9eb5d010dc08ac84d", "journal_key": "approval:second instalment#1", "random_seed": "12739336170520781821", "saga_status": "running", "input_digest": "sha256:34b668a03e7c71e0b628e333d1116416a2d1529870081eae9eeb451e7aa84695", "step_version": null, "output_digest": "sha256:7b0b65f44cc136c6ba98ad83958b485f7da05b0eb5e0c2a223d51fb737a6bcd5", "idempotency_key": "sha256:f4f282e24c9a8fb0492118c8b4b8d0ebf35ef5ce3e3038f0107f1440fc0fdc9b"}'),
	('weighing-waiting', '', '1f1ffa68-9433-62a8-8dce-3dca5abc1099', NULL, NULL, '{"v": 4, "id": "1f1ffa68-9433-62a8-8dce-3dca5abc1099", "ts": "2026-12-24T14:30:15.773252+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "weigh", "parent_key": null, "journal_key": "weigh#1", "random_seed": "11901976570857060618", "saga_status": "running", "input_digest": "sha256:d12b59f6f760de2712eb596685a87451ec1839398000e9da7c10fe942dd110a6", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:05bd073dfd0b36b2c9e6bfded2ebda27120a9dfb04621c918086654a95c0bab1"}'),
	('weighing-waiting', '', '1f1ffa68-9440-6e9e-a9e2-e7c3da33bb69', '1f1ffa68-9433-62a8-8dce-3dca5abc1099', NULL, '{"v": 4, "id": "1f1ffa68-9440-6e9e-a9e2-e7c3da33bb69", "ts": "2026-12-24T14:30:15.778883+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "approval", "step": 1, "source": "loop", "effects": [{"id": "25b3d4f3-cb98-40ea-8b10-9472aa337d17", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["d4d3d4e648137dd0"], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "weight", "parent_key": "sha256:05bd073dfd0b36b2c9e6bfded2ebda27120a9dfb04621c918086654a95c0bab1", "journal_key": "approval:weight#1", "random_seed": "11901976570857060618", "saga_status": "running", "input_digest": "sha256:f8180c48562004196413dd77c669c42132adb393ef19eab6b72ece2568773e88", "step_version": null, "output_digest": "sha256:8be5bd009843e8a6ee348d820f50f163f70b7b09ce8b7862cdc1ac45d7870a1c", "idempotency_key": "sha256:e0850df5fb1e43558ebff4ecb60d86cf8ebc7749fa26e33d6929f43d7d28594f"}'),
	('report-waiting', '', '1f1ffa68-94c7-6872-8d4d-498155b51ba7', NULL, NULL, '{"v": 4, "id": "1f1ffa68-94c7-6872-8d4d-498155b51ba7", "ts": "2026-12-24T14:30:15.834021+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "started", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "stage": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "trail": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "limits": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "discount": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "checkpoint", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 1, "no_return": null, "step_name": "mirror_checkpoint", "parent_key": null, "journal_key": "checkpoint:01a2a875-b3fa-7a38-8751-9e2e4949bea3:mirror#1", "random_seed": null, "saga_status": "mirrored", "input_digest": "sha256:16c934403c46b9f33b3630803c085ed64f9506b030ad98ae564efacbb0ca9da1", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:f0979bddb5aca157d97f0acddb3f7012133dff5571324552119c71ac3be938a7"}'),
	('reservation-unanswered', '', '1f1ffa68-9559-69ac-bb97-de00ce68fa96', NULL, NULL, '{"v": 4, "id": "1f1ffa68-9559-69ac-bb97-de00ce68fa96", "ts": "2026-12-24T14:30:15.893854+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {}, "updated_channels": []}', '{"kind": "request", "step": 0, "source": "loop", "effects": [{"id": "d0d20efe-029a-412f-9571-54533930e001", "type": "Reserve.v1"}], "outcome": "committed", "parents": {}, "pending": ["request:d0d20efe-029a-412f-9571-54533930e001"], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "Reserve.v1", "parent_key": null, "journal_key": "request:Reserve.v1#1", "random_seed": "9578422659415533717", "saga_status": "running", "input_digest": "sha256:5c455cd07811d9e6d96e444db162ef718c97dd78b0165d647e9cba159ac409fe", "step_version": null, "output_digest": "sha256:2f2fd437fb62cfdc2aefccedbaa412d961c3c61fbd8d225d8a7c954bcd3f6157", "idempotency_key": "sha256:49f9da6450cef42e6a65a8c77fecc96394e1aa800d5be8b3e829551fb56396b5"}'),
	('fork-completed', '', '1f1ffa68-95d1-6aba-8d9c-300dad78caa9', NULL, NULL, '{"v": 4, "id": "1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "ts": "2026-12-24T14:30:15.943033+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 10}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "stage": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "trail": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "limits": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "discount": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "fork", "step": 0, "source": "fork", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 1, "no_return": null, "step_name": "quote-completed", "parent_key": null, "forked_from": {"saga": "quote-completed", "sequence": 1, "checkpoint_id": "1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}, "journal_key": "saga:fork", "random_seed": null, "saga_status": "running", "input_digest": "sha256:58a249814b56f0882785b0f241982c172e999e97490587c63c08ab6943203507", "step_version": null, "output_digest": "sha256:37169e7a54e75b2efa9dd8d5f757ee035ce44f2638be482aaf18840e57f9db63", "idempotency_key": "sha256:8237c3b070b331d05fce0b4c48b5fb6ab386f8bcc1395f0611e98e08f6365fb6"}'),
	('fork-completed', '', '1f1ffa68-9620-60ac-89d0-4cf66efc061b', '1f1ffa68-95d1-6aba-8d9c-300dad78caa9', NULL, '{"v": 4, "id": "1f1ffa68-9620-60ac-89d0-4cf66efc061b", "ts": "2026-12-24T14:30:15.975134+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 10}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "stage": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "trail": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "limits": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "discount": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9"}, "updated_channels": []}', '{"kind": "state", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "read", "parent_key": "sha256:8237c3b070b331d05fce0b4c48b5fb6ab386f8bcc1395f0611e98e08f6365fb6", "journal_key": "state:#1", "random_seed": "7258857133709073682", "saga_status": "running", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:b1fe8e3bf4e6eb363e8f348eb8e269f7e7d7b1b0e20d2e50bc0b9a22d3c7de95", "idempotency_key": "sha256:d9a4508a5c04230d103624392ec376b09ec519687456a45439a0a08357882e64"}'),
	('fork-completed', '', '1f1ffa68-962a-67dc-af60-b4dcd83ab4fd', '1f1ffa68-9620-60ac-89d0-4cf66efc061b', NULL, '{"v": 4, "id": "1f1ffa68-962a-67dc-af60-b4dcd83ab4fd", "ts": "2026-12-24T14:30:15.979414+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 10}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "stage": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "trail": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "limits": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "discount": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "settle", "parent_key": "sha256:d9a4508a5c04230d103624392ec376b09ec519687456a45439a0a08357882e64", "journal_key": "settle@offer", "random_seed": "7258857133709073682", "saga_status": "running", "input_digest": "sha256:12c6f29ce02656ec210c7acc13512091a5215299298499dafa651226bd44b20c", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:09786bbc8ac3f3da67aa4de620cc7e699d2d6f026b5bc405cb9d55d8d489cc2a"}'),
	('fork-completed', '', '1f1ffa68-9636-63ca-8117-8392013f1adf', '1f1ffa68-962a-67dc-af60-b4dcd83ab4fd', NULL, '{"v": 4, "id": "1f1ffa68-9636-63ca-8117-8392013f1adf", "ts": "2026-12-24T14:30:15.984225+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 10}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "stage": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "trail": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "limits": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "discount": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9"}, "updated_channels": []}', '{"kind": "saga", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 4, "no_return": null, "step_name": "completed", "parent_key": "sha256:09786bbc8ac3f3da67aa4de620cc7e699d2d6f026b5bc405cb9d55d8d489cc2a", "journal_key": "saga:completed", "random_seed": "7258857133709073682", "saga_status": "completed", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:4860761547cfe29ab641d3eccafb934282516db239928ae744a935098aedaa57"}'),
	('fork-waiting', '', '1f1ffa68-9672-68f2-beeb-33c145fd34b2', NULL, NULL, '{"v": 4, "id": "1f1ffa68-9672-68f2-beeb-33c145fd34b2", "ts": "2026-12-24T14:30:16.008933+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 25}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "stage": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "trail": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "limits": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "discount": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "fork", "step": 0, "source": "fork", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 1, "no_return": null, "step_name": "quote-completed", "parent_key": null, "forked_from": {"saga": "quote-completed", "sequence": 1, "checkpoint_id": "1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}, "journal_key": "saga:fork", "random_seed": null, "saga_status": "running", "input_digest": "sha256:32f309aa1ca12f8d019bc69142af70f39dfd5b684d0d3a9c27d79b7e2718129a", "step_version": null, "output_digest": "sha256:37169e7a54e75b2efa9dd8d5f757ee035ce44f2638be482aaf18840e57f9db63", "idempotency_key": "sha256:257a55ef74e30e2758c31b7c4d0e8c4b649bd4e5ff908742c4b7fcb225d605ae"}'),
	('fork-waiting', '', '1f1ffa68-96d3-6486-94ca-2243912c11aa', '1f1ffa68-9672-68f2-beeb-33c145fd34b2', NULL, '{"v": 4, "id": "1f1ffa68-96d3-6486-94ca-2243912c11aa", "ts": "2026-12-24T14:30:16.048551+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 25}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "stage": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "trail": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "limits": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "discount": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2"}, "updated_channels": []}', '{"kind": "state", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "read", "parent_key": "sha256:257a55ef74e30e2758c31b7c4d0e8c4b649bd4e5ff908742c4b7fcb225d605ae", "journal_key": "state:#1", "random_seed": "10024111124069123075", "saga_status": "running", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:fa750d78de568e420b8f4450e20f006eaf8a16097558e4f48289a505747dde7d", "idempotency_key": "sha256:59e59edd8daebfdb765303cdcde46378a836312b9091b1c4526bfb5a4542f23f"}'),
	('fork-waiting', '', '1f1ffa68-96dc-6bb2-a117-295cfa7e19eb', '1f1ffa68-96d3-6486-94ca-2243912c11aa', NULL, '{"v": 4, "id": "1f1ffa68-96dc-6bb2-a117-295cfa7e19eb", "ts": "2026-12-24T14:30:16.052421+00:00", "versions_seen": {}, "channel_values": {"spent": "0", "stage": "new", "discount": 25}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "stage": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "trail": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "limits": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "discount": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2"}, "updated_channels": []}', '{"kind": "approval", "step": 2, "source": "loop", "effects": [{"id": "27fe9d0b-c32b-487e-bd81-09a489590ac5", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["cd389121ae38c49d"], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "discount", "parent_key": "sha256:59e59edd8daebfdb765303cdcde46378a836312b9091b1c4526bfb5a4542f23f", "journal_key": "approval:discount#1", "random_seed": "10024111124069123075", "saga_status": "running", "input_digest": "sha256:6535a07f7de70e2a37ba774f483dfdf18ef32d9cb9cef409731b279ec22a93e5", "step_version": null, "output_digest": "sha256:ff8b15391b7ad9396c9766c7374044f29ca818e8376aa49b33896c45c9d35af7", "idempotency_key": "sha256:fa25767227b39402f6e5c98ed4337b81e7f8c5c9c4ad651dd070f155a3b68f21"}'),
	('purchase-label-unknown', '', '1f1ffa68-9805-66ba-bd8f-3895d2825d08', NULL, NULL, '{"v": 4, "id": "1f1ffa68-9805-66ba-bd8f-3895d2825d08", "ts": "2026-12-24T14:30:16.173945+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "paid", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "stage": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "trail": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "limits": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "discount": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [{"id": "b5c3f7fe-7a4e-41e2-9b12-7b360ec875d5", "type": "Charged.v1"}], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "charge", "parent_key": null, "journal_key": "charge#1", "random_seed": "5380327354470828038", "saga_status": "running", "input_digest": "sha256:d08b9fee2abd6ebec3e6b2dac0a4e46976a0799a841de8347568340feb8508aa", "step_version": 1, "output_digest": "sha256:696765a144e3739da71d86039f0330925485e74d110747896869d122423d8c37", "idempotency_key": "sha256:fe818c638893079ffb0eaf55cf3322de382488b1bae8460635e178641d9b93be"}'),
	('purchase-label-unknown', '', '1f1ffa68-9855-623c-a0a5-96ef81b021eb', '1f1ffa68-981d-66d4-b1f7-f7544535b91d', NULL, '{"v": 4, "id": "1f1ffa68-9855-623c-a0a5-96ef81b021eb", "ts": "2026-12-24T14:30:16.206598+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "stage": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "trail": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "limits": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "discount": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 3, "no_return": null, "step_name": "schedule", "parent_key": "sha256:27952d753c67c140e3eebdbcca205a0f8a5d08c2f66a5c766978e1486645da01", "journal_key": "schedule#1", "random_seed": "5380327354470828038", "saga_status": "running", "input_digest": "sha256:611f3fea36fb7b2053eb26ef9a980be67d7ab80da4dc1037c95176ff0af3f1e7", "step_version": 1, "output_digest": "sha256:82980062277609e08700cf03a3b97b99af3d37d294bee8628965368e39ecd69d", "idempotency_key": "sha256:748f40dd6b71636fe3c92ba40cf1a88534bf1a8c3b271ba272949600a1d60333"}'),
	('purchase-label-unknown', '', '1f1ffa68-9867-6cca-ba10-9fd2b42dacc5', '1f1ffa68-9855-623c-a0a5-96ef81b021eb', NULL, '{"v": 4, "id": "1f1ffa68-9867-6cca-ba10-9fd2b42dacc5", "ts": "2026-12-24T14:30:16.214241+00:00", "versions_seen": {}, "channel_values": {"spent": "19.90", "stage": "packed", "discount": 0}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "stage": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "trail": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "limits": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "discount": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08"}, "updated_channels": []}', '{"kind": "reservation", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": ["effect:buy_label#1"], "has_undo": true, "is_final": false, "sequence": 4, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:748f40dd6b71636fe3c92ba40cf1a88534bf1a8c3b271ba272949600a1d60333", "journal_key": "buy_label#1", "random_seed": "5380327354470828038", "saga_status": "running", "input_digest": "sha256:0de13037315f735404d2654a6c85b0a796703f5615610e3dde9333aadf18d12e", "step_version": 1, "output_digest": "sha256:f951134cf142651a490effed3766f7b3242eda6260dfbb0d848b7d777e1626e3", "idempotency_key": "sha256:086d76c7bebff0403cfcd48905abd6cdab60f5dc83fdd0a6eb5c737838cb6ebe"}');

INSERT INTO stepwell.alembic_version VALUES
	('0001');

INSERT INTO stepwell.approvals VALUES
	('reservation-answered', '49b68dec2fe61109', 'approval:price#1', 'price', '{"quantity":3,"price":"7.70"}', 'sha256:a7e3104ac401a1c40cc93665739e287fbd8e6ed27e7b06f355c098fedd9ad4cf', true, '2026-12-24 14:30:14.391736+00', NULL, NULL, NULL, NULL, NULL),
	('purchase-completed', '4a262bb1dbd71711', 'approval:shipment#1', 'shipment', '{"total":"19.90","due":"2030-05-06T07:08:09.000010+02:00","tags":["fragile","gift","über"],"speed":"express","address":"1 Rue de l''Été","notes":[]}', 'sha256:561d407080aaeba8f690d5c3ff6ce42c7861e75207bbd844d5c30b3982c5e064', true, '2026-12-24 14:30:14.276337+00', '2076-12-11 14:30:14.276337+00', 'approved', 'ada', 'a known customer', '2026-12-24 14:30:14.459497+00'),
	('purchase-waiting', 'f500badd0bb645f3', 'approval:shipment#1', 'shipment', '{"total":"19.90","due":"2030-05-06T07:08:09.000010+02:00","tags":["fragile","gift","über"],"speed":"standard","address":"1 Rue de l''Été","notes":[]}', 'sha256:3051ea61cbf55e172215a588dda75f43d942a6eae46346d3713dd9747b0e6a68', true, '2026-12-24 14:30:15.455359+00', '2076-12-11 14:30:15.455359+00', NULL, NULL, NULL, NULL),
	('booking-waiting', '158726b7763c30d0', 'approval:booking#1', 'booking', '"library"', 'sha256:0cc41a89f2daed43ce6f8315934cf0e480f660c629581c0fe299826400c37584', true, '2026-12-24 14:30:15.520159+00', NULL, NULL, NULL, NULL, NULL),
	('subscription-waiting', 'dcbb157a16b65103', 'approval:renewal#1', 'renewal', '2', 'sha256:d4735e3a265e16eee03f59718b9b5d03019c07d8b6c51f90da3a666eec13ab35', true, '2026-12-24 14:30:15.610036+00', NULL, NULL, NULL, NULL, NULL),
	('plan-between-children', 'deabc79edbb67c39', 'approval:second instalment#1', 'second instalment', '"4.50"', 'sha256:b260513effe1404b72fbce3df0f49a5437642add8c2671e3fef90a5c1a142a74', true, '2026-12-24 14:30:15.722925+00', NULL, NULL, NULL, NULL, NULL),
	('weighing-waiting', 'd4d3d4e648137dd0', 'approval:weight#1', 'weight', 'null', 'sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b', true, '2026-12-24 14:30:15.778883+00', NULL, NULL, NULL, NULL, NULL),
	('fork-waiting', 'cd389121ae38c49d', 'approval:discount#1', 'discount', '25', 'sha256:b7a56873cd771f2c446d369b649430b65a756ba278ff97ec81bb6f55b2e73569', true, '2026-12-24 14:30:16.052421+00', NULL, NULL, NULL, NULL, NULL);

INSERT INTO stepwell.deliveries VALUES
	(1, 'handlers of releases', 'cc7a707b-2bfa-6e18-d893-2928627d5222'),
	(12, 'handlers of releases', 'dd2dd166-6d69-1269-e224-a4278efb2b81'),
	(18, 'handlers of releases', 'c4013693-5d7e-4082-e839-200edd0c0c38');

INSERT INTO stepwell.effects VALUES
	('purchase-completed', 'buy_label#1', 'buy_label', '06c70fba-da48-5bcd-ae28-ad39dd5c7e9e', 1, '{1}', 0, 0, '2026-12-24 14:30:14.238656+00', '2026-12-24 14:30:14.238656+00', '2026-12-24 14:30:44.238656+00', false, NULL, 0, NULL, NULL, '{"outcome":"committed","result":null,"source":"call"}', true),
	('purchase-refused', 'buy_label#1', 'buy_label', 'a861e9f4-498b-5585-9edb-7cb6f7c0f205', 1, '{1}', 0, 0, '2026-12-24 14:30:14.549816+00', '2026-12-24 14:30:14.549816+00', '2026-12-24 14:30:44.549816+00', false, NULL, 0, NULL, NULL, '{"outcome":"committed","result":null,"source":"call"}', true),
	('purchase-refused', 'undo-1:buy_label#1', 'void_label', 'ccc0fda7-9af8-57c5-825b-03581f69effe', 1, '{1}', 0, 0, '2026-12-24 14:30:14.612705+00', '2026-12-24 14:30:14.612705+00', '2026-12-24 14:30:44.612705+00', false, NULL, 0, NULL, NULL, '{"outcome":"committed","result":null,"source":"call"}', true),
	('purchase-waiting', 'buy_label#1', 'buy_label', '97646e65-50af-5f6d-94ef-59a0de46c8db', 1, '{1}', 0, 0, '2026-12-24 14:30:15.419088+00', '2026-12-24 14:30:15.419088+00', '2026-12-24 14:30:45.419088+00', false, NULL, 0, NULL, NULL, '{"outcome":"committed","result":null,"source":"call"}', true),
	('purchase-label-unknown', 'buy_label#1', 'buy_label', '32bedfd8-975d-5efd-a642-c8ce497486b4', 1, '{1}', 0, 0, '2026-12-24 14:30:16.218508+00', '2026-12-24 14:30:16.218508+00', '2026-12-24 14:30:46.218508+00', false, '2026-12-24 14:30:16.481885+00', 1, 'ConnectionError: the carrier did not answer', NULL, NULL, false);

INSERT INTO stepwell.forks VALUES
	('quote-completed', 'fork-completed'),
	('quote-completed', 'fork-waiting');

INSERT INTO stepwell.inbox VALUES
	('handler:award_points', '7208c5ad-f3b8-4b73-aedb-c95e2738f07a', 'committed', 'null', '2026-12-24 14:30:14.20162+00'),
	('answer', 'b988a743-d833-4d35-b34c-4c99efbf8e3c', 'committed', '{"quantity":3,"price":"7.70"}', '2026-12-24 14:30:14.36769+00'),
	('handler:award_points', 'f2309ac0-49c0-4b36-bc26-28cf780a8976', 'committed', 'null', '2026-12-24 14:30:14.533764+00'),
	('answer', '6fd9ff48-9b23-4643-9c1f-06328a86981e', 'committed', '{"quantity":3,"price":"7.70"}', '2026-12-24 14:30:14.730389+00');

INSERT INTO stepwell.installation VALUES
	(true, 'test-2c8ccebdef96', 'e5cf6bb3-ba17-4853-a364-bbe8563b6722');

INSERT INTO stepwell.journal VALUES
	('purchase-refused', 'undo:pack#1', 12, 'undo', 'unpack', 1, 'committed', false, false, '"pack#1"', 'null', '1f1ffa68-898d-68d0-8531-a52069f5644f', '2026-12-24 14:30:14.65684+00', NULL),
	('purchase-waiting', 'pack#1', 2, 'step', 'pack', 1, 'committed', true, false, '[{"kilograms":"1.20","tags":["box"],"sides":[20,30],"inserts":[]},"standard","2030-05-06T07:08:09.000010+02:00",["fragile","gift","über"]]', '{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]}', '1f1ffa68-908d-62fc-852f-72ea7d79b30b', '2026-12-24 14:30:15.390694+00', NULL),
	('purchase-completed', 'charge#1', 1, 'step', 'charge', 1, 'committed', true, false, '[{"total":"19.90","due":"2030-05-06T07:08:09.000010+02:00","tags":["fragile","gift","über"],"speed":"express","address":"1 Rue de l''Été","notes":[]}]', '{"amount":"19.90","at":"2026-12-24T14:30:14.162441Z"}', '1f1ffa68-84d4-6ea6-951d-912e15cc3718', '2026-12-24 14:30:14.161783+00', NULL),
	('purchase-completed', 'pack#1', 2, 'step', 'pack', 1, 'committed', true, false, '[{"kilograms":"1.20","tags":["box"],"sides":[20,30],"inserts":[]},"express","2030-05-06T07:08:09.000010+02:00",["fragile","gift","über"]]', '{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["express"]}', '1f1ffa68-851c-644a-9395-8b57d45aa9e3', '2026-12-24 14:30:14.191009+00', NULL),
	('purchase-completed', 'schedule#1', 3, 'step', 'schedule', 1, 'committed', true, false, '["2030-05-06T07:08:09.000010+02:00"]', '["2030-05-05T07:08:09.000010+02:00","express",[12,16,8]]', '1f1ffa68-8556-60f0-90ba-776834b5376d', '2026-12-24 14:30:14.21468+00', NULL),
	('purchase-completed', 'buy_label#1', 4, 'reservation', 'buy_label', 1, 'committed', true, false, '[{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["express"]}]', '{"key":"06c70fba-da48-5bcd-ae28-ad39dd5c7e9e"}', '1f1ffa68-8584-6ed2-bf37-c740740891d6', '2026-12-24 14:30:14.233877+00', NULL),
	('purchase-completed', 'reply:buy_label#1', 5, 'effect', 'buy_label', 1, 'committed', false, false, '{"request":"sha256:bf5bd3344c029be835e514adf27924fb8d7fc973dfa9581e6b8f9c7bc1349f4c","response":"sha256:c06ffdd996543490d9d349b59669a908d63ace996f1151c776d7105d5398fc18","source":"call"}', '{"number":1,"price":"4.90"}', '1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9', '2026-12-24 14:30:14.252912+00', NULL),
	('purchase-completed', 'approval:shipment#1', 6, 'approval', 'shipment', NULL, 'committed', false, false, '"sha256:561d407080aaeba8f690d5c3ff6ce42c7861e75207bbd844d5c30b3982c5e064"', '"4a262bb1dbd71711"', '1f1ffa68-85ec-696a-9f16-a1623ddc377c', '2026-12-24 14:30:14.276337+00', NULL),
	('reservation-answered', 'request:Reserve.v1#1', 1, 'request', 'Reserve.v1', NULL, 'committed', true, false, '{"event":{"aggregate":"stock","type":"Reserve.v1","data":{"saga_id":"reservation-answered","quantity":3}},"undo":{"aggregate":"stock","type":"Reserve.v1","data":{"saga_id":"reservation-answered","quantity":-3}}}', '{"id":"b988a743-d833-4d35-b34c-4c99efbf8e3c","type":"Reserve.v1","same_database":true,"expires_at":null,"run_id":"01a2a875-ae28-7678-a98d-7a19e3224f6f","subtask":null,"task_queue":null}', '1f1ffa68-8680-6c5a-824f-f05faa8eeb9d', '2026-12-24 14:30:14.337033+00', NULL),
	('reservation-answered', 'reply:request:Reserve.v1#1', 2, 'reply', 'Reserve.v1', NULL, 'committed', false, false, '"b988a743-d833-4d35-b34c-4c99efbf8e3c"', '{"quantity":3,"price":"7.70"}', '1f1ffa68-86fa-6ae6-ab2d-2b8313b9689c', '2026-12-24 14:30:14.386967+00', NULL),
	('reservation-answered', 'approval:price#1', 3, 'approval', 'price', NULL, 'committed', false, false, '"sha256:a7e3104ac401a1c40cc93665739e287fbd8e6ed27e7b06f355c098fedd9ad4cf"', '"49b68dec2fe61109"', '1f1ffa68-8706-6530-b9fa-d719585364a2', '2026-12-24 14:30:14.391736+00', NULL),
	('purchase-completed', 'decision:4a262bb1dbd71711', 7, 'decision', 'shipment', NULL, 'committed', false, false, '"4a262bb1dbd71711"', '{"outcome":"approved","by":"ada","reason":"a known customer"}', '1f1ffa68-87ab-6c1a-a53d-a694d488ce8a', '2026-12-24 14:30:14.459497+00', NULL),
	('purchase-completed', 'ship#1', 8, 'step', 'ship', 1, 'committed', false, false, '["1 Rue de l''Été",{"amount":"19.90","at":"2026-12-24T14:30:14.162441Z"},["2030-05-05T07:08:09.000010+02:00","express",[12,16,8]],{"number":1,"price":"4.90"}]', 'null', '1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79', '2026-12-24 14:30:14.466758+00', NULL),
	('purchase-completed', 'saga:completed', 9, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-87bd-67bd-b00e-156f0a788e29', '2026-12-24 14:30:14.466758+00', NULL),
	('purchase-refused', 'charge#1', 1, 'step', 'charge', 1, 'committed', true, false, '[{"total":"19.90","due":"2030-05-06T07:08:09.000010+02:00","tags":["fragile","gift","über"],"speed":"standard","address":"nowhere","notes":[]}]', '{"amount":"19.90","at":"2026-12-24T14:30:14.507051Z"}', '1f1ffa68-881e-608a-befe-623bcec69039', '2026-12-24 14:30:14.506305+00', NULL),
	('purchase-refused', 'pack#1', 2, 'step', 'pack', 1, 'committed', true, false, '[{"kilograms":"1.20","tags":["box"],"sides":[20,30],"inserts":[]},"standard","2030-05-06T07:08:09.000010+02:00",["fragile","gift","über"]]', '{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]}', '1f1ffa68-8840-6504-bec8-a223c642fd6b', '2026-12-24 14:30:14.520346+00', NULL),
	('purchase-refused', 'schedule#1', 3, 'step', 'schedule', 1, 'committed', true, false, '["2030-05-06T07:08:09.000010+02:00"]', '["2030-05-05T07:08:09.000010+02:00","express",[12,16,8]]', '1f1ffa68-8862-6cb2-ac8a-ed4206a4fa3c', '2026-12-24 14:30:14.534469+00', NULL),
	('purchase-refused', 'buy_label#1', 4, 'reservation', 'buy_label', 1, 'committed', true, false, '[{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]}]', '{"key":"a861e9f4-498b-5585-9edb-7cb6f7c0f205"}', '1f1ffa68-887c-6f90-81d4-d1fe13998a76', '2026-12-24 14:30:14.545192+00', NULL),
	('purchase-label-unknown', 'pack#1', 2, 'step', 'pack', 1, 'committed', true, false, '[{"kilograms":"1.20","tags":["box"],"sides":[20,30],"inserts":[]},"standard","2030-05-06T07:08:09.000010+02:00",["fragile","gift","über"]]', '{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]}', '1f1ffa68-981d-66d4-b1f7-f7544535b91d', '2026-12-24 14:30:16.183778+00', NULL),
	('purchase-refused', 'reply:buy_label#1', 5, 'effect', 'buy_label', 1, 'committed', false, false, '{"request":"sha256:0de13037315f735404d2654a6c85b0a796703f5615610e3dde9333aadf18d12e","response":"sha256:033028eae82a8192bd4efc3c419c7125bde6860ba07a73933162ca6a7b8d0367","source":"call"}', '{"number":2,"price":"4.90"}', '1f1ffa68-88aa-69c2-be68-d0085a6175e1', '2026-12-24 14:30:14.563885+00', NULL),
	('purchase-refused', 'ship#1', 6, 'step', 'ship', 1, 'refused', false, false, '["nowhere",{"amount":"19.90","at":"2026-12-24T14:30:14.507051Z"},["2030-05-05T07:08:09.000010+02:00","express",[12,16,8]],{"number":2,"price":"4.90"}]', '{"kind":"refused","reason":"no_such_address","detail":"nowhere"}', '1f1ffa68-88d1-6888-9c84-7aec6920a7cf', '2026-12-24 14:30:14.579828+00', NULL),
	('purchase-refused', 'saga:undoing', 7, 'saga', 'undoing', NULL, 'committed', false, false, 'null', '{"kind":"refused","reason":"no_such_address","detail":"nowhere"}', '1f1ffa68-88ea-6e64-b0d2-a44689eae425', '2026-12-24 14:30:14.590218+00', NULL),
	('purchase-refused', 'undo-1:buy_label#1', 8, 'reservation', 'void_label', NULL, 'committed', false, false, '[{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]},{"number":2,"price":"4.90"}]', '{"key":"ccc0fda7-9af8-57c5-825b-03581f69effe"}', '1f1ffa68-8919-6c32-909c-a656d44add64', '2026-12-24 14:30:14.609413+00', NULL),
	('purchase-refused', 'reply:undo-1:buy_label#1', 9, 'effect', 'void_label', 1, 'committed', false, false, '{"request":"sha256:92bf0729bc5dfbd049cfdbb0f3a2f167d8879511eb58d632f24acb795671c0b8","response":"sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b","source":"call"}', 'null', '1f1ffa68-8949-61f8-87c5-5e871a5630af', '2026-12-24 14:30:14.628812+00', NULL),
	('purchase-refused', 'undo:buy_label#1', 10, 'undo', 'void_label', 1, 'committed', false, false, '"buy_label#1"', 'null', '1f1ffa68-8955-6c6e-9ad8-a7b668dd2199', '2026-12-24 14:30:14.633995+00', NULL),
	('purchase-refused', 'undo:schedule#1', 11, 'undo', 'unschedule', 1, 'committed', false, false, '"schedule#1"', 'null', '1f1ffa68-8974-6e98-b88b-c16a7b78000e', '2026-12-24 14:30:14.646748+00', NULL),
	('purchase-refused', 'undo:charge#1', 13, 'undo', 'refund', 1, 'committed', false, false, '"charge#1"', 'null', '1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e', '2026-12-24 14:30:14.670458+00', NULL),
	('purchase-refused', 'saga:undone', 14, 'saga', 'undone', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-89bf-6df8-ba94-22a78f61798e', '2026-12-24 14:30:14.677452+00', NULL),
	('reservation-completed', 'request:Reserve.v1#1', 1, 'request', 'Reserve.v1', NULL, 'committed', true, false, '{"event":{"aggregate":"stock","type":"Reserve.v1","data":{"saga_id":"reservation-completed","quantity":3}},"undo":{"aggregate":"stock","type":"Reserve.v1","data":{"saga_id":"reservation-completed","quantity":-3}}}', '{"id":"6fd9ff48-9b23-4643-9c1f-06328a86981e","type":"Reserve.v1","same_database":true,"expires_at":null,"run_id":"01a2a875-afa2-7480-8acc-805d458ace35","subtask":null,"task_queue":null}', '1f1ffa68-8a0b-6d48-90f2-ff7558e96e08', '2026-12-24 14:30:14.708564+00', NULL),
	('reservation-completed', 'reply:request:Reserve.v1#1', 2, 'reply', 'Reserve.v1', NULL, 'committed', false, false, '"6fd9ff48-9b23-4643-9c1f-06328a86981e"', '{"quantity":3,"price":"7.70"}', '1f1ffa68-8a6a-614a-a3db-7e024c274589', '2026-12-24 14:30:14.747169+00', NULL),
	('reservation-completed', 'settle#1', 3, 'step', 'settle', 1, 'committed', false, false, '["7.70"]', 'null', '1f1ffa68-8a74-6618-8e1f-8aa1a7798c0b', '2026-12-24 14:30:14.751388+00', NULL),
	('reservation-completed', 'saga:completed', 4, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8a80-6ada-a27f-e86df60dcc25', '2026-12-24 14:30:14.756425+00', NULL),
	('quote-completed', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["40.00"]', '"40.50"', '1f1ffa68-8b5d-607a-aeac-bca6ae37581c', '2026-12-24 14:30:14.846681+00', NULL),
	('quote-completed', 'state:#1', 2, 'state', 'read', NULL, 'committed', false, false, 'null', '{"stage":"new","trail":["hold"],"spent":"0","limits":{"parcels":3},"discount":0}', '1f1ffa68-8b6a-652c-a421-7aad4b20ef50', '2026-12-24 14:30:14.852126+00', NULL),
	('quote-completed', 'settle@offer', 3, 'step', 'settle', 1, 'committed', false, false, '["40.50"]', 'null', '1f1ffa68-8b73-62c6-8ab8-9f94931a7d63', '2026-12-24 14:30:14.855751+00', NULL),
	('quote-completed', 'saga:completed', 4, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8b7d-62b2-bdf9-8abb28a1d92b', '2026-12-24 14:30:14.859845+00', NULL),
	('booking-completed', 'lease:#1:attic', 1, 'lease', 'attic', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8bc6-6fd4-8373-18bc0050f1c5', '2026-12-24 14:30:14.890082+00', NULL),
	('booking-completed', 'hold#1', 2, 'step', 'hold', 1, 'committed', true, false, '["30"]', '"30.50"', '1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae', '2026-12-24 14:30:14.895178+00', NULL),
	('booking-completed', 'settle#1', 3, 'step', 'settle', 1, 'committed', false, false, '["30.50"]', 'null', '1f1ffa68-8be1-6a64-b9ec-34bab1ae7e7b', '2026-12-24 14:30:14.901002+00', NULL),
	('booking-completed', 'saga:completed', 4, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8bf5-69ce-b8f7-a2f210c921d4', '2026-12-24 14:30:14.909179+00', NULL),
	('subscription-completed', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["1"]', '"1.50"', '1f1ffa68-8c36-6366-8c9f-6a9addb66844', '2026-12-24 14:30:14.935639+00', NULL),
	('subscription-completed', 'hold#2', 2, 'step', 'hold', 1, 'committed', true, false, '["2"]', '"2.50"', '1f1ffa68-8c87-63c4-85df-7319035ff595', '2026-12-24 14:30:14.968826+00', NULL),
	('subscription-completed', 'settle#1', 3, 'step', 'settle', 1, 'committed', false, false, '["2.50"]', 'null', '1f1ffa68-8c99-63b2-ad6c-fb60e809f572', '2026-12-24 14:30:14.976197+00', NULL),
	('subscription-completed', 'saga:completed', 4, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8ca8-6862-873c-eedab4cf2f70', '2026-12-24 14:30:14.982461+00', NULL),
	('plan-completed', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["10"]', '"10.50"', '1f1ffa68-8d00-63be-a696-8eeb4395366a', '2026-12-24 14:30:15.018387+00', NULL),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["4"]', '"4.50"', '1f1ffa68-8d5b-66ba-bb89-d3c17991a556', '2026-12-24 14:30:15.055737+00', NULL),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', 'saga:completed', 2, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8d5b-66bb-a1ad-f7466def0cc8', '2026-12-24 14:30:15.055737+00', NULL),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["6"]', '"6.50"', '1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef', '2026-12-24 14:30:15.100624+00', NULL),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', 'saga:completed', 2, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8dc9-6021-b695-360420c68527', '2026-12-24 14:30:15.100624+00', NULL),
	('plan-completed', 'settle#1', 2, 'step', 'settle', 1, 'committed', false, false, '["11.00"]', 'null', '1f1ffa68-8df7-65c4-9a15-f694b667b93c', '2026-12-24 14:30:15.11961+00', NULL),
	('plan-completed', 'saga:completed', 3, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8e05-6804-964a-8065f91d8b4c', '2026-12-24 14:30:15.125402+00', NULL),
	('subscription-abandoned', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["1"]', '"1.50"', '1f1ffa68-8e60-6a74-be9f-5af87e0012d8', '2026-12-24 14:30:15.162738+00', NULL),
	('weighing-completed', 'weigh#1', 1, 'step', 'weigh', 1, 'committed', true, false, '[2.5]', 'null', '1f1ffa68-8f0e-6764-81e8-c7515988e023', '2026-12-24 14:30:15.23393+00', NULL),
	('weighing-completed', 'settle#1', 2, 'step', 'settle', 1, 'committed', false, false, '["2.5"]', 'null', '1f1ffa68-8f20-6252-8b2d-e3a00a3c7016', '2026-12-24 14:30:15.241173+00', NULL),
	('weighing-completed', 'saga:completed', 3, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-8f2e-6348-880b-eb87adda6b38', '2026-12-24 14:30:15.246932+00', NULL),
	('report-completed', 'checkpoint:01a2a875-b1db-70ad-8abd-c6a39c89f49a:mirror#1', 1, 'checkpoint', 'mirror_checkpoint', NULL, 'committed', false, false, '{"stage":"started","trail":["start"]}', 'null', '1f1ffa68-8f76-6120-b1f6-3ebc3f844061', '2026-12-24 14:30:15.276368+00', NULL),
	('report-completed', 'checkpoint:01a2a875-b1db-70ad-8abd-c6a39c89f49a:mirror#2', 2, 'checkpoint', 'mirror_checkpoint', NULL, 'committed', false, false, '{"stage":"finished","trail":["finish"]}', 'null', '1f1ffa68-8f80-6ddc-8b33-0d76247919a7', '2026-12-24 14:30:15.28079+00', NULL),
	('purchase-waiting', 'charge#1', 1, 'step', 'charge', 1, 'committed', true, false, '[{"total":"19.90","due":"2030-05-06T07:08:09.000010+02:00","tags":["fragile","gift","über"],"speed":"standard","address":"1 Rue de l''Été","notes":[]}]', '{"amount":"19.90","at":"2026-12-24T14:30:15.378983Z"}', '1f1ffa68-906e-6d5c-af14-ad3f4a6ba308', '2026-12-24 14:30:15.378262+00', NULL),
	('purchase-waiting', 'schedule#1', 3, 'step', 'schedule', 1, 'committed', true, false, '["2030-05-06T07:08:09.000010+02:00"]', '["2030-05-05T07:08:09.000010+02:00","express",[12,16,8]]', '1f1ffa68-90b4-673a-a51e-ee4ad63dc3c5', '2026-12-24 14:30:15.406777+00', NULL),
	('purchase-waiting', 'buy_label#1', 4, 'reservation', 'buy_label', 1, 'committed', true, false, '[{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]}]', '{"key":"97646e65-50af-5f6d-94ef-59a0de46c8db"}', '1f1ffa68-90c8-6960-9cfc-f41a93e05006', '2026-12-24 14:30:15.415024+00', NULL),
	('purchase-waiting', 'reply:buy_label#1', 5, 'effect', 'buy_label', 1, 'committed', false, false, '{"request":"sha256:0de13037315f735404d2654a6c85b0a796703f5615610e3dde9333aadf18d12e","response":"sha256:e3ec58d4e03527e587e34775958d76b34ff99bf884e47eebf43ea831db4b913b","source":"call"}', '{"number":3,"price":"4.90"}', '1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd', '2026-12-24 14:30:15.432474+00', NULL),
	('purchase-waiting', 'approval:shipment#1', 6, 'approval', 'shipment', NULL, 'committed', false, false, '"sha256:3051ea61cbf55e172215a588dda75f43d942a6eae46346d3713dd9747b0e6a68"', '"f500badd0bb645f3"', '1f1ffa68-912b-60f6-af4f-d76fa0a19ea2', '2026-12-24 14:30:15.455359+00', NULL),
	('booking-waiting', 'lease:#1:library', 1, 'lease', 'library', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-91b2-6100-9135-ce7fec89c58f', '2026-12-24 14:30:15.510656+00', NULL),
	('booking-waiting', 'hold#1', 2, 'step', 'hold', 1, 'committed', true, false, '["30"]', '"30.50"', '1f1ffa68-91bc-6e66-b633-51d5c4be7118', '2026-12-24 14:30:15.515095+00', NULL),
	('booking-waiting', 'approval:booking#1', 3, 'approval', 'booking', NULL, 'committed', false, false, '"sha256:0cc41a89f2daed43ce6f8315934cf0e480f660c629581c0fe299826400c37584"', '"158726b7763c30d0"', '1f1ffa68-91c9-6436-9974-d30a03e5f8da', '2026-12-24 14:30:15.520159+00', NULL),
	('subscription-waiting', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["1"]', '"1.50"', '1f1ffa68-9239-66b4-a8d9-c061a052caa6', '2026-12-24 14:30:15.566098+00', NULL),
	('subscription-waiting', 'hold#2', 2, 'step', 'hold', 1, 'committed', true, false, '["2"]', '"2.50"', '1f1ffa68-9295-678e-a23f-aadd11edc056', '2026-12-24 14:30:15.603803+00', NULL),
	('subscription-waiting', 'approval:renewal#1', 3, 'approval', 'renewal', NULL, 'committed', false, false, '"sha256:d4735e3a265e16eee03f59718b9b5d03019c07d8b6c51f90da3a666eec13ab35"', '"dcbb157a16b65103"', '1f1ffa68-92a4-6b08-831c-d320c56c3fa6', '2026-12-24 14:30:15.610036+00', NULL),
	('plan-between-children', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["10"]', '"10.50"', '1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3', '2026-12-24 14:30:15.666945+00', NULL),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '["4"]', '"4.50"', '1f1ffa68-938d-602e-85c7-7e4d5d21a062', '2026-12-24 14:30:15.705195+00', NULL),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', 'saga:completed', 2, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-938d-602f-aec0-b4491e3be084', '2026-12-24 14:30:15.705195+00', NULL),
	('plan-between-children', 'approval:second instalment#1', 2, 'approval', 'second instalment', NULL, 'committed', false, false, '"sha256:b260513effe1404b72fbce3df0f49a5437642add8c2671e3fef90a5c1a142a74"', '"deabc79edbb67c39"', '1f1ffa68-93b8-64c2-b92e-dad5e014fea3', '2026-12-24 14:30:15.722925+00', NULL),
	('weighing-waiting', 'weigh#1', 1, 'step', 'weigh', 1, 'committed', true, false, '[2.5]', 'null', '1f1ffa68-9433-62a8-8dce-3dca5abc1099', '2026-12-24 14:30:15.773252+00', NULL),
	('weighing-waiting', 'approval:weight#1', 2, 'approval', 'weight', NULL, 'committed', false, false, '"sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b"', '"d4d3d4e648137dd0"', '1f1ffa68-9440-6e9e-a9e2-e7c3da33bb69', '2026-12-24 14:30:15.778883+00', NULL),
	('report-waiting', 'checkpoint:01a2a875-b3fa-7a38-8751-9e2e4949bea3:mirror#1', 1, 'checkpoint', 'mirror_checkpoint', NULL, 'committed', false, false, '{"stage":"started","trail":["start"]}', 'null', '1f1ffa68-94c7-6872-8d4d-498155b51ba7', '2026-12-24 14:30:15.834021+00', NULL),
	('reservation-unanswered', 'request:Reserve.v1#1', 1, 'request', 'Reserve.v1', NULL, 'committed', true, false, '{"event":{"aggregate":"stock","type":"Reserve.v1","data":{"saga_id":"reservation-unanswered","quantity":3}},"undo":{"aggregate":"stock","type":"Reserve.v1","data":{"saga_id":"reservation-unanswered","quantity":-3}}}', '{"id":"d0d20efe-029a-412f-9571-54533930e001","type":"Reserve.v1","same_database":true,"expires_at":null,"run_id":"01a2a875-b438-73dd-bd3c-bb29d4470acd","subtask":null,"task_queue":null}', '1f1ffa68-9559-69ac-bb97-de00ce68fa96', '2026-12-24 14:30:15.893854+00', NULL),
	('fork-completed', 'hold#1', NULL, 'step', 'hold', 1, 'committed', false, false, '["40.00"]', '"40.50"', NULL, '2026-12-24 14:30:14.846681+00', 'quote-completed'),
	('fork-completed', 'saga:fork', 1, 'fork', 'quote-completed', NULL, 'committed', false, false, '{"parent":{"saga":"quote-completed","sequence":1,"checkpoint_id":"1f1ffa68-8b5d-607a-aeac-bca6ae37581c"},"changes":{"discount":10}}', '"sha256:9ce5dc0557e128025301d50cd4f841c1df31775b24274809edabc7359a7cb2d0"', '1f1ffa68-95d1-6aba-8d9c-300dad78caa9', '2026-12-24 14:30:15.943033+00', NULL),
	('fork-completed', 'state:#1', 2, 'state', 'read', NULL, 'committed', false, false, 'null', '{"stage":"new","trail":["hold"],"spent":"0","limits":{"parcels":3},"discount":10}', '1f1ffa68-9620-60ac-89d0-4cf66efc061b', '2026-12-24 14:30:15.975134+00', NULL),
	('fork-completed', 'settle@offer', 3, 'step', 'settle', 1, 'committed', false, false, '["30.50"]', 'null', '1f1ffa68-962a-67dc-af60-b4dcd83ab4fd', '2026-12-24 14:30:15.979414+00', NULL),
	('fork-completed', 'saga:completed', 4, 'saga', 'completed', NULL, 'committed', false, false, 'null', 'null', '1f1ffa68-9636-63ca-8117-8392013f1adf', '2026-12-24 14:30:15.984225+00', NULL),
	('fork-waiting', 'hold#1', NULL, 'step', 'hold', 1, 'committed', false, false, '["40.00"]', '"40.50"', NULL, '2026-12-24 14:30:14.846681+00', 'quote-completed'),
	('fork-waiting', 'saga:fork', 1, 'fork', 'quote-completed', NULL, 'committed', false, false, '{"parent":{"saga":"quote-completed","sequence":1,"checkpoint_id":"1f1ffa68-8b5d-607a-aeac-bca6ae37581c"},"changes":{"discount":25}}', '"sha256:9ce5dc0557e128025301d50cd4f841c1df31775b24274809edabc7359a7cb2d0"', '1f1ffa68-9672-68f2-beeb-33c145fd34b2', '2026-12-24 14:30:16.008933+00', NULL),
	('fork-waiting', 'state:#1', 2, 'state', 'read', NULL, 'committed', false, false, 'null', '{"stage":"new","trail":["hold"],"spent":"0","limits":{"parcels":3},"discount":25}', '1f1ffa68-96d3-6486-94ca-2243912c11aa', '2026-12-24 14:30:16.048551+00', NULL),
	('fork-waiting', 'approval:discount#1', 3, 'approval', 'discount', NULL, 'committed', false, false, '"sha256:b7a56873cd771f2c446d369b649430b65a756ba278ff97ec81bb6f55b2e73569"', '"cd389121ae38c49d"', '1f1ffa68-96dc-6bb2-a117-295cfa7e19eb', '2026-12-24 14:30:16.052421+00', NULL),
	('purchase-label-unknown', 'charge#1', 1, 'step', 'charge', 1, 'committed', true, false, '[{"total":"19.90","due":"2030-05-06T07:08:09.000010+02:00","tags":["fragile","gift","über"],"speed":"standard","address":"1 Rue de l''Été","notes":[]}]', '{"amount":"19.90","at":"2026-12-24T14:30:16.174555Z"}', '1f1ffa68-9805-66ba-bd8f-3895d2825d08', '2026-12-24 14:30:16.173945+00', NULL),
	('purchase-label-unknown', 'schedule#1', 3, 'step', 'schedule', 1, 'committed', true, false, '["2030-05-06T07:08:09.000010+02:00"]', '["2030-05-05T07:08:09.000010+02:00","express",[12,16,8]]', '1f1ffa68-9855-623c-a0a5-96ef81b021eb', '2026-12-24 14:30:16.206598+00', NULL),
	('purchase-label-unknown', 'buy_label#1', 4, 'reservation', 'buy_label', 1, 'committed', true, false, '[{"kilograms":"1.40","tags":["box","fragile","gift","über"],"sides":[20,30],"inserts":["standard"]}]', '{"key":"32bedfd8-975d-5efd-a642-c8ce497486b4"}', '1f1ffa68-9867-6cca-ba10-9fd2b42dacc5', '2026-12-24 14:30:16.214241+00', NULL);

INSERT INTO stepwell.lanes VALUES
	('handlers of releases', 'c4013693-5d7e-4082-e839-200edd0c0c38', '2026-12-24 14:30:16.106589+00', NULL, 0, 0, NULL, NULL),
	('handlers of releases', 'cc7a707b-2bfa-6e18-d893-2928627d5222', '2026-12-24 14:30:16.106589+00', NULL, 0, 0, NULL, NULL),
	('handlers of releases', 'dd2dd166-6d69-1269-e224-a4278efb2b81', '2026-12-24 14:30:16.106589+00', NULL, 0, 0, NULL, NULL);

INSERT INTO stepwell.leases VALUES
	('library', 'booking-waiting', 'lease:#1:library', '18250 days', '2076-12-11 14:30:15.516489+00');

INSERT INTO stepwell.outbox OVERRIDING SYSTEM VALUE VALUES
	(1, '7208c5ad-f3b8-4b73-aedb-c95e2738f07a', 'account', 'purchase-completed', 'Charged.v1', '{"amount": "19.90", "saga_id": "purchase-completed"}', '{}', '2026-12-24 14:30:14.166979+00'),
	(2, 'f19eed2f-4210-4828-9e3e-b939f35be9b5', 'approval', 'purchase-completed', 'ApprovalRequested.v1', '{"name": "shipment", "saga_id": "purchase-completed", "expires_at": "2076-12-11T14:30:14.276337Z", "approval_id": "4a262bb1dbd71711", "subject_digest": "sha256:561d407080aaeba8f690d5c3ff6ce42c7861e75207bbd844d5c30b3982c5e064"}', '{}', '2026-12-24 14:30:14.27898+00'),
	(3, 'b988a743-d833-4d35-b34c-4c99efbf8e3c', 'stock', 'b988a743-d833-4d35-b34c-4c99efbf8e3c', 'Reserve.v1', '{"saga_id": "reservation-answered", "quantity": 3}', '{"needs": "handlers of %", "request": "local"}', '2026-12-24 14:30:14.338705+00'),
	(4, '5b200732-8dfe-497a-875a-3e21601f6e2a', 'stock', 'b988a743-d833-4d35-b34c-4c99efbf8e3c', 'Reserved.v1', '{"price": "7.70", "quantity": 3}', '{"answers": "b988a743-d833-4d35-b34c-4c99efbf8e3c"}', '2026-12-24 14:30:14.371759+00'),
	(5, 'df7c188a-f23c-4ed1-a763-15ebbdafc8c2', 'saga', 'reservation-answered', 'RequestAnswered.v1', '{"saga_id": "reservation-answered", "request_id": "b988a743-d833-4d35-b34c-4c99efbf8e3c"}', '{"needs": "waiting sagas"}', '2026-12-24 14:30:14.371779+00'),
	(6, 'cd0d2bc2-cd86-43c7-980a-5a873e6741b8', 'approval', 'reservation-answered', 'ApprovalRequested.v1', '{"name": "price", "saga_id": "reservation-answered", "expires_at": null, "approval_id": "49b68dec2fe61109", "subject_digest": "sha256:a7e3104ac401a1c40cc93665739e287fbd8e6ed27e7b06f355c098fedd9ad4cf"}', '{}', '2026-12-24 14:30:14.4021+00'),
	(7, '706e9734-7730-41c1-bfa3-b1d9b621e394', 'approval', 'purchase-completed', 'ApprovalDecided.v1', '{"at": "2026-12-24T14:30:14.459497Z", "by": "ada", "name": "shipment", "reason": "a known customer", "outcome": "approved", "saga_id": "purchase-completed", "approval_id": "4a262bb1dbd71711"}', '{}', '2026-12-24 14:30:14.462297+00'),
	(8, 'f2309ac0-49c0-4b36-bc26-28cf780a8976', 'account', 'purchase-refused', 'Charged.v1', '{"amount": "19.90", "saga_id": "purchase-refused"}', '{}', '2026-12-24 14:30:14.510041+00'),
	(9, '6fd9ff48-9b23-4643-9c1f-06328a86981e', 'stock', '6fd9ff48-9b23-4643-9c1f-06328a86981e', 'Reserve.v1', '{"saga_id": "reservation-completed", "quantity": 3}', '{"needs": "handlers of %", "request": "local"}', '2026-12-24 14:30:14.710193+00'),
	(10, '2d25d4f3-06c7-45f8-aafb-f06788229923', 'stock', '6fd9ff48-9b23-4643-9c1f-06328a86981e', 'Reserved.v1', '{"price": "7.70", "quantity": 3}', '{"answers": "6fd9ff48-9b23-4643-9c1f-06328a86981e"}', '2026-12-24 14:30:14.733517+00'),
	(11, 'aa48e048-8118-4587-819c-2ecbf5033115', 'saga', 'reservation-completed', 'RequestAnswered.v1', '{"saga_id": "reservation-completed", "request_id": "6fd9ff48-9b23-4643-9c1f-06328a86981e"}', '{"needs": "waiting sagas"}', '2026-12-24 14:30:14.73353+00'),
	(12, '962b1ac7-e90a-4ca2-858f-9953813cdd3b', 'account', 'purchase-waiting', 'Charged.v1', '{"amount": "19.90", "saga_id": "purchase-waiting"}', '{}', '2026-12-24 14:30:15.383062+00'),
	(13, 'b4777eb5-e987-461b-93cd-956f57795da4', 'approval', 'purchase-waiting', 'ApprovalRequested.v1', '{"name": "shipment", "saga_id": "purchase-waiting", "expires_at": "2076-12-11T14:30:15.455359Z", "approval_id": "f500badd0bb645f3", "subject_digest": "sha256:3051ea61cbf55e172215a588dda75f43d942a6eae46346d3713dd9747b0e6a68"}', '{}', '2026-12-24 14:30:15.457566+00'),
	(14, '85d9e112-7a4c-4f76-95e3-0a0cc6533d8a', 'approval', 'booking-waiting', 'ApprovalRequested.v1', '{"name": "booking", "saga_id": "booking-waiting", "expires_at": null, "approval_id": "158726b7763c30d0", "subject_digest": "sha256:0cc41a89f2daed43ce6f8315934cf0e480f660c629581c0fe299826400c37584"}', '{}', '2026-12-24 14:30:15.52185+00'),
	(15, 'e982f0e6-126f-4d6c-8692-8080b8573425', 'approval', 'subscription-waiting', 'ApprovalRequested.v1', '{"name": "renewal", "saga_id": "subscription-waiting", "expires_at": null, "approval_id": "dcbb157a16b65103", "subject_digest": "sha256:d4735e3a265e16eee03f59718b9b5d03019c07d8b6c51f90da3a666eec13ab35"}', '{}', '2026-12-24 14:30:15.612585+00'),
	(16, '7c86d054-4e59-4acd-a470-ec350083d8fb', 'approval', 'plan-between-children', 'ApprovalRequested.v1', '{"name": "second instalment", "saga_id": "plan-between-children", "expires_at": null, "approval_id": "deabc79edbb67c39", "subject_digest": "sha256:b260513effe1404b72fbce3df0f49a5437642add8c2671e3fef90a5c1a142a74"}', '{}', '2026-12-24 14:30:15.725368+00'),
	(17, '25b3d4f3-cb98-40ea-8b10-9472aa337d17', 'approval', 'weighing-waiting', 'ApprovalRequested.v1', '{"name": "weight", "saga_id": "weighing-waiting", "expires_at": null, "approval_id": "d4d3d4e648137dd0", "subject_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b"}', '{}', '2026-12-24 14:30:15.781408+00'),
	(18, 'd0d20efe-029a-412f-9571-54533930e001', 'stock', 'd0d20efe-029a-412f-9571-54533930e001', 'Reserve.v1', '{"saga_id": "reservation-unanswered", "quantity": 3}', '{"needs": "handlers of %", "request": "local"}', '2026-12-24 14:30:15.89571+00'),
	(19, '27fe9d0b-c32b-487e-bd81-09a489590ac5', 'approval', 'fork-waiting', 'ApprovalRequested.v1', '{"name": "discount", "saga_id": "fork-waiting", "expires_at": null, "approval_id": "cd389121ae38c49d", "subject_digest": "sha256:b7a56873cd771f2c446d369b649430b65a756ba278ff97ec81bb6f55b2e73569"}', '{}', '2026-12-24 14:30:16.054388+00'),
	(20, 'b5c3f7fe-7a4e-41e2-9b12-7b360ec875d5', 'account', 'purchase-label-unknown', 'Charged.v1', '{"amount": "19.90", "saga_id": "purchase-label-unknown"}', '{}', '2026-12-24 14:30:16.176939+00');

INSERT INTO stepwell.requests VALUES
	('b988a743-d833-4d35-b34c-4c99efbf8e3c', 'reservation-answered', true, NULL),
	('6fd9ff48-9b23-4643-9c1f-06328a86981e', 'reservation-completed', true, NULL),
	('d0d20efe-029a-412f-9571-54533930e001', 'reservation-unanswered', true, NULL);

INSERT INTO stepwell.sagas VALUES
	('quote-archived', 'Quote', 'sha256:7f2de6ca8b60eaab537d0d2b07eca8fb867779b289abe08ed24ca363f76d2d35', 'completed', NULL, NULL, '{}', '{}', 4, '{}', '{}', '1f1ffa68-6ca2-69c8-b926-1cdf9dc6ce0c', 'sha256:37a5baa97ea52a8f6b4ed6dbef5d45fc4ee6cc71f646ff0ba2db9d176976c29a', NULL, 0, '[1798122611527, 3]', false, 'sagas/85/851372f42d16d29133ccb0ac2b5e96900489d2f46ed811e17cf9b5b3e04b880a.json.gz', '2026-12-24 14:30:11.591307+00', '2026-12-24 14:30:11.624596+00'),
	('purchase-completed', 'Purchase', 'sha256:fc9af48c5f30d5d20d52e2a270420dc8623bc3f854a3b6572be44230e282d39e', 'completed', NULL, NULL, '{}', '{}', 9, '{"stage":"shipped","trail":["charge","pack","label","ship"],"spent":"24.80","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000005.1f1ffa68-85b3-6660-a8d4-3b6a10cc04a9", "stage": "00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "trail": "00000000000000000000000000000008.1f1ffa68-87bd-67bc-ad6c-13fc5cd1bb79", "limits": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718", "discount": "00000000000000000000000000000001.1f1ffa68-84d4-6ea6-951d-912e15cc3718"}', '1f1ffa68-87bd-67bd-b00e-156f0a788e29', 'sha256:ebff305c77b3d33c44975a34d30db74e28b5c47f5ec1ca009076b053bdd0d5a5', NULL, 0, '[1798122614136, 5]', false, NULL, '2026-12-24 14:30:14.161783+00', '2026-12-24 14:30:14.466758+00'),
	('purchase-refused', 'Purchase', 'sha256:aaebfbae54022f1ed1550e6101ebad3735b54a404192a2ee5d4b30ff8bfa4ec3', 'undone', NULL, '{"kind": "refused", "detail": "nowhere", "reason": "no_such_address"}', '{}', '{}', 14, '{"stage":"refunded","trail":["charge","pack","label","refund"],"spent":"4.90","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "stage": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "trail": "00000000000000000000000000000013.1f1ffa68-89ae-6cc4-ba8a-94a49f64ee2e", "limits": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039", "discount": "00000000000000000000000000000001.1f1ffa68-881e-608a-befe-623bcec69039"}', '1f1ffa68-89bf-6df8-ba94-22a78f61798e', 'sha256:d8ac43483bc1a3de098d724dcde9840c22ba89455d2906465998f5fd123e92e2', NULL, 1, '[1798122614483, 5]', false, NULL, '2026-12-24 14:30:14.506305+00', '2026-12-24 14:30:14.677452+00'),
	('reservation-answered', 'Reservation', 'sha256:4e07408562bedb8b60ce05c1decfe3ad16b72230967de01f640b7e4729b49fce', 'running', NULL, NULL, '{"49b68dec2fe61109": "price"}', '{}', 3, '{}', '{}', '1f1ffa68-8706-6530-b9fa-d719585364a2', 'sha256:7e2b279b02d0728d0363e05f9fa6bca6938c956a12104a11c37ee807851be3b2', NULL, 0, '[1798122614312, 2]', false, NULL, '2026-12-24 14:30:14.337033+00', '2026-12-24 14:30:14.391736+00'),
	('plan-completed', 'Plan', 'sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b', 'completed', NULL, NULL, '{}', '{}', 3, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-8d00-63be-a696-8eeb4395366a"}', '1f1ffa68-8e05-6804-964a-8065f91d8b4c', 'sha256:47770f5f10c703e55c298c6d5f599f2ee6b32ad7e9db41892ba528eb6f44be7f', NULL, 0, '[1798122614997, 2]', false, NULL, '2026-12-24 14:30:15.018387+00', '2026-12-24 14:30:15.125402+00'),
	('subscription-completed', 'Subscription', 'sha256:6b86b273ff34fce19d6b804eff5a3f5747ada4eaa22f1d49c01e52ddb7875b4b', 'completed', NULL, NULL, '{}', '{}', 4, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-8c36-6366-8c9f-6a9addb66844"}', '1f1ffa68-8ca8-6862-873c-eedab4cf2f70', 'sha256:63dcb7a8ed6d137fb46a46ed28ca918750302213e8cdf8e2e53534110f31ec2f', NULL, 0, '[1798122614942, 3]', false, NULL, '2026-12-24 14:30:14.935639+00', '2026-12-24 14:30:14.982461+00'),
	('quote-completed', 'Quote', 'sha256:daea9710b8cf514d4b83abd7509dd77147d78cf1822c749ea33ec75db17a6284', 'completed', NULL, NULL, '{}', '{}', 4, '{"stage":"new","trail":["hold"],"spent":"0","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "stage": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "trail": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "limits": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c", "discount": "00000000000000000000000000000001.1f1ffa68-8b5d-607a-aeac-bca6ae37581c"}', '1f1ffa68-8b7d-62b2-bdf9-8abb28a1d92b', 'sha256:92d495998a215f0488af9098f6a11f134de73e2fa4e32fd845a5404973fa3031', NULL, 0, '[1798122614829, 3]', false, NULL, '2026-12-24 14:30:14.846681+00', '2026-12-24 14:30:14.859845+00'),
	('booking-completed', 'Booking', 'sha256:98b82015f28cbd56dc04e9c0a883ef1500d614dfe02596675c531ae5fa368149', 'completed', NULL, NULL, '{}', '{}', 4, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000002.1f1ffa68-8bd3-66e4-8d2b-ed4e828d1dae"}', '1f1ffa68-8bf5-69ce-b8f7-a2f210c921d4', 'sha256:8fa712ec6ca4e01f4671db17095a907c6eae257b7046fdff8e57e828b872ddd5', NULL, 0, '[1798122614872, 3]', false, NULL, '2026-12-24 14:30:14.890082+00', '2026-12-24 14:30:14.909179+00'),
	('reservation-completed', 'Reservation', 'sha256:4e07408562bedb8b60ce05c1decfe3ad16b72230967de01f640b7e4729b49fce', 'completed', NULL, NULL, '{}', '{}', 4, '{}', '{}', '1f1ffa68-8a80-6ada-a27f-e86df60dcc25', 'sha256:d80962bf1719b568a375f18b6996991750c52b19cecf5886a6249a67e5004336', NULL, 0, '[1798122614690, 2]', false, NULL, '2026-12-24 14:30:14.708563+00', '2026-12-24 14:30:14.756425+00'),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', 'Instalment', 'sha256:2bf175f9655e7bb7357b9f0a7c6051465a5ae701104ffe741b98e852c0e4d460', 'completed', NULL, NULL, '{}', '{}', 2, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-8d5b-66ba-bb89-d3c17991a556"}', '1f1ffa68-8d5b-66bb-a1ad-f7466def0cc8', 'sha256:e2ac583aab56956dfd77d64c90964515dd3e24f269a7f803ad14d3264a536dce', NULL, 0, '[0, 0]', false, NULL, '2026-12-24 14:30:15.055737+00', '2026-12-24 14:30:15.055737+00'),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', 'Instalment', 'sha256:92e9e7e5922d26e17e48f0869ab25cc99499fdab722c065de8e0965c96c68e86', 'completed', NULL, NULL, '{}', '{}', 2, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-8dc9-6020-bbdf-1fee7016f6ef"}', '1f1ffa68-8dc9-6021-b695-360420c68527', 'sha256:5cc21b38f3545393509efc529d8933f96613bdbf5011d0ffb39d9c0162932623', NULL, 0, '[0, 0]', false, NULL, '2026-12-24 14:30:15.100624+00', '2026-12-24 14:30:15.100624+00'),
	('subscription-abandoned', 'Subscription', 'sha256:6b86b273ff34fce19d6b804eff5a3f5747ada4eaa22f1d49c01e52ddb7875b4b', 'running', NULL, NULL, '{}', '{}', 1, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-8e60-6a74-be9f-5af87e0012d8"}', '1f1ffa68-8e60-6a74-be9f-5af87e0012d8', 'sha256:d9b090a46f96acef1a35e7838de5a82a9331ab965e4927fc57e67dce58848df1', NULL, 0, '[0, 0]', false, NULL, '2026-12-24 14:30:15.162738+00', '2026-12-24 14:30:15.162738+00'),
	('weighing-completed', 'Weighing', 'sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b', 'completed', NULL, NULL, '{}', '{}', 3, '{}', '{}', '1f1ffa68-8f2e-6348-880b-eb87adda6b38', 'sha256:3873fc5fd4c05cbefb79ed748cac5f58f19e8f31160fb2fb027f2104179497f4', NULL, 0, '[1798122615209, 2]', false, NULL, '2026-12-24 14:30:15.23393+00', '2026-12-24 14:30:15.246932+00'),
	('report-completed', 'Report', NULL, 'mirrored', NULL, NULL, '{}', '{}', 2, '{"stage":"finished","trail":["start","finish"],"spent":"0","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "stage": "00000000000000000000000000000002.1f1ffa68-8f80-6ddc-8b33-0d76247919a7", "trail": "00000000000000000000000000000002.1f1ffa68-8f80-6ddc-8b33-0d76247919a7", "limits": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061", "discount": "00000000000000000000000000000001.1f1ffa68-8f76-6120-b1f6-3ebc3f844061"}', '1f1ffa68-8f80-6ddc-8b33-0d76247919a7', 'sha256:f0985e125017b7a6e33dd4ddfe2180de78d69587837c3f4767d601ef563a95ef', NULL, 0, '[1798122615259, 2]', false, NULL, '2026-12-24 14:30:15.276368+00', '2026-12-24 14:30:15.28079+00'),
	('plan-between-children', 'Plan', 'sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b', 'running', NULL, NULL, '{"deabc79edbb67c39": "second instalment"}', '{}', 2, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-932f-6a0a-b8e8-2151f41ebdd3"}', '1f1ffa68-93b8-64c2-b92e-dad5e014fea3', 'sha256:f4f282e24c9a8fb0492118c8b4b8d0ebf35ef5ce3e3038f0107f1440fc0fdc9b', NULL, 0, '[1798122615643, 2]', false, NULL, '2026-12-24 14:30:15.666945+00', '2026-12-24 14:30:15.722925+00'),
	('booking-waiting', 'Booking', 'sha256:0cc41a89f2daed43ce6f8315934cf0e480f660c629581c0fe299826400c37584', 'running', NULL, NULL, '{"158726b7763c30d0": "booking"}', '{}', 3, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000002.1f1ffa68-91bc-6e66-b633-51d5c4be7118"}', '1f1ffa68-91c9-6436-9974-d30a03e5f8da', 'sha256:dc1c08d03a8ec31f1152c5c148dd91868126f4a321f557fe8334cd5a1e032da7', NULL, 0, '[1798122615485, 3]', false, NULL, '2026-12-24 14:30:15.510656+00', '2026-12-24 14:30:15.520159+00'),
	('purchase-waiting', 'Purchase', 'sha256:33553452e36d08a3160ea92b550a2f0a4441c52acb0455a511092eab4d87ffa9', 'running', NULL, NULL, '{"f500badd0bb645f3": "shipment"}', '{}', 6, '{"stage":"packed","trail":["charge","pack","label"],"spent":"24.80","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "stage": "00000000000000000000000000000002.1f1ffa68-908d-62fc-852f-72ea7d79b30b", "trail": "00000000000000000000000000000005.1f1ffa68-90f3-6304-a72c-a46ca8cb0bbd", "limits": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308", "discount": "00000000000000000000000000000001.1f1ffa68-906e-6d5c-af14-ad3f4a6ba308"}', '1f1ffa68-912b-60f6-af4f-d76fa0a19ea2', 'sha256:ec4d6ae181c089c70b8209c3965d6a1644cff3d161bc4a173c9abec78093de47', NULL, 0, '[1798122615346, 5]', false, NULL, '2026-12-24 14:30:15.378262+00', '2026-12-24 14:30:15.455359+00'),
	('subscription-waiting', 'Subscription', 'sha256:6b86b273ff34fce19d6b804eff5a3f5747ada4eaa22f1d49c01e52ddb7875b4b', 'running', NULL, NULL, '{"dcbb157a16b65103": "renewal"}', '{}', 3, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-9239-66b4-a8d9-c061a052caa6"}', '1f1ffa68-92a4-6b08-831c-d320c56c3fa6', 'sha256:3afa84a61109a641af1397b60902248fb554da8805a06b50936211f6f0462fcb', NULL, 0, '[1798122615572, 3]', false, NULL, '2026-12-24 14:30:15.566098+00', '2026-12-24 14:30:15.610036+00'),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', 'Instalment', 'sha256:2bf175f9655e7bb7357b9f0a7c6051465a5ae701104ffe741b98e852c0e4d460', 'completed', NULL, NULL, '{}', '{}', 2, '{"trail":["hold"]}', '{"trail": "00000000000000000000000000000001.1f1ffa68-938d-602e-85c7-7e4d5d21a062"}', '1f1ffa68-938d-602f-aec0-b4491e3be084', 'sha256:2ef585b0b2e137f1161975ba220ed0f689d88e2bb4e66fb88a73463f6d2590e0', NULL, 0, '[0, 0]', false, NULL, '2026-12-24 14:30:15.705195+00', '2026-12-24 14:30:15.705195+00'),
	('fork-waiting', 'Quote', 'sha256:daea9710b8cf514d4b83abd7509dd77147d78cf1822c749ea33ec75db17a6284', 'running', NULL, NULL, '{"cd389121ae38c49d": "discount"}', '{}', 3, '{"stage":"new","trail":["hold"],"spent":"0","limits":{"parcels":3},"discount":25}', '{"spent": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "stage": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "trail": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "limits": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2", "discount": "00000000000000000000000000000001.1f1ffa68-9672-68f2-beeb-33c145fd34b2"}', '1f1ffa68-96dc-6bb2-a117-295cfa7e19eb', 'sha256:fa25767227b39402f6e5c98ed4337b81e7f8c5c9c4ad651dd070f155a3b68f21', NULL, 0, '[1798122616014, 3]', false, NULL, '2026-12-24 14:30:16.008933+00', '2026-12-24 14:30:16.052421+00'),
	('fork-completed', 'Quote', 'sha256:daea9710b8cf514d4b83abd7509dd77147d78cf1822c749ea33ec75db17a6284', 'completed', NULL, NULL, '{}', '{}', 4, '{"stage":"new","trail":["hold"],"spent":"0","limits":{"parcels":3},"discount":10}', '{"spent": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "stage": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "trail": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "limits": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9", "discount": "00000000000000000000000000000001.1f1ffa68-95d1-6aba-8d9c-300dad78caa9"}', '1f1ffa68-9636-63ca-8117-8392013f1adf', 'sha256:4860761547cfe29ab641d3eccafb934282516db239928ae744a935098aedaa57', NULL, 0, '[1798122615949, 3]', false, NULL, '2026-12-24 14:30:15.943033+00', '2026-12-24 14:30:15.984225+00'),
	('weighing-waiting', 'Weighing', 'sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b', 'running', NULL, NULL, '{"d4d3d4e648137dd0": "weight"}', '{}', 2, '{}', '{}', '1f1ffa68-9440-6e9e-a9e2-e7c3da33bb69', 'sha256:e0850df5fb1e43558ebff4ecb60d86cf8ebc7749fa26e33d6929f43d7d28594f', NULL, 0, '[1798122615748, 2]', false, NULL, '2026-12-24 14:30:15.773252+00', '2026-12-24 14:30:15.778883+00'),
	('report-waiting', 'Report', NULL, 'mirrored', NULL, NULL, '{}', '{}', 1, '{"stage":"started","trail":["start"],"spent":"0","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "stage": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "trail": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "limits": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7", "discount": "00000000000000000000000000000001.1f1ffa68-94c7-6872-8d4d-498155b51ba7"}', '1f1ffa68-94c7-6872-8d4d-498155b51ba7', 'sha256:f0979bddb5aca157d97f0acddb3f7012133dff5571324552119c71ac3be938a7', NULL, 0, '[1798122615803, 1]', false, NULL, '2026-12-24 14:30:15.834021+00', '2026-12-24 14:30:15.834021+00'),
	('reservation-unanswered', 'Reservation', 'sha256:4e07408562bedb8b60ce05c1decfe3ad16b72230967de01f640b7e4729b49fce', 'running', NULL, NULL, '{"request:d0d20efe-029a-412f-9571-54533930e001": "Reserve.v1"}', '{}', 1, '{}', '{}', '1f1ffa68-9559-69ac-bb97-de00ce68fa96', 'sha256:49f9da6450cef42e6a65a8c77fecc96394e1aa800d5be8b3e829551fb56396b5', NULL, 0, '[1798122615864, 1]', false, NULL, '2026-12-24 14:30:15.893854+00', '2026-12-24 14:30:15.893854+00'),
	('purchase-label-unknown', 'Purchase', 'sha256:33553452e36d08a3160ea92b550a2f0a4441c52acb0455a511092eab4d87ffa9', 'running', NULL, NULL, '{"effect:buy_label#1": "buy_label"}', '{}', 4, '{"stage":"packed","trail":["charge","pack"],"spent":"19.90","limits":{"parcels":3},"discount":0}', '{"spent": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "stage": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "trail": "00000000000000000000000000000002.1f1ffa68-981d-66d4-b1f7-f7544535b91d", "limits": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08", "discount": "00000000000000000000000000000001.1f1ffa68-9805-66ba-bd8f-3895d2825d08"}', '1f1ffa68-9867-6cca-ba10-9fd2b42dacc5', 'sha256:086d76c7bebff0403cfcd48905abd6cdab60f5dc83fdd0a6eb5c737838cb6ebe', NULL, 0, '[1798122616148, 3]', false, NULL, '2026-12-24 14:30:16.173945+00', '2026-12-24 14:30:16.243964+00');

INSERT INTO stepwell.sinks VALUES
	('handlers of releases', '{Charged.v1,Reserve.v1}', '-infinity', NULL),
	('waiting sagas', '{RequestAnswered.v1,SubtaskDispatched.v1,SubtaskRecalled.v1}', '-infinity', NULL);

INSERT INTO stepwell.starts VALUES
	('purchase-completed', 'releases', 'Progress', 'eAHj6mDkEuPiSM1Lzk/JzEsX4soqzs/TL8hJzMwTyqtWKskvScxRslIytNSzNFDSUUopTQXyjAyMDXQNTHUNzEIMzK0MLKwMLPUMgMDQQNvAyMoApLAkMb1YySpaKT0zrQTITStKTM/MSQWyDu9JSi1SitVRKi5ITU0BGpZaUVCUWlysVMslh9MlLCVFpakAwWsxGw=='),
	('reservation-answered', 'releases', NULL, 'eAHjkuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiNOaSwynJUlJUmgoA9ewRjg=='),
	('purchase-refused', 'releases', 'Progress', 'eAHj6mLkEuPiSM1Lzk/JzEsX4soqzs/TL8hJzMwTKqhWKskvScxRslIytNSzNFDSUUopTQXyjAyMDXQNTHUNzEIMzK0MLKwMLPUMgMDQQNvAyMoApLAkMb1YySpaKT0zrQTITStKTM/MSQWyDu9JSi1SitVRSkxJKUotBipSyssvz0gtSlWq5ZLH6RbWtMSc4lQAX5EyLw=='),
	('reservation-completed', 'releases', NULL, 'eAHjkuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiNOaSxynJmpaYU5wKAAeLEds='),
	('quote-completed', 'releases', 'Progress', 'eAHjUuQS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiVzIx0DMwUAIAoYIJDQ=='),
	('booking-completed', 'releases', NULL, 'eAHjUuQS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiV0osKclMVuKSx6mENS0xpzgVAIjzFA0='),
	('subscription-completed', 'releases', NULL, 'eAHjkuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiNORSwinJoZSWmZdZnKEEAD2JEpk='),
	('plan-completed', 'releases', NULL, 'eAHjkucS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiTUvMKU4FAJK5Cd4='),
	('d1cfb669-c6bd-42c3-a168-2438faa3e019', 'releases', NULL, 'eAHjkuUS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiVjJRAgB9rghH'),
	('b43cca2f-2f33-475b-ba05-63aa7c65ca67', 'releases', NULL, 'eAHjkuUS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiVjJTAgB9sghJ'),
	('subscription-abandoned', 'releases', NULL, 'eAHjkuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiNORSxinJqZSYlJiXkp+nBABQVRLt'),
	('weighing-completed', 'releases', NULL, 'eAHjkucS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiTUvMKU4FAJK5Cd4='),
	('purchase-waiting', 'releases', 'Progress', 'eAHjKuMS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBOKqVYqyS9JzFGyUjK01LM0UNJRSilNBfKMDIwNdA1MdQ3MQgzMrQwsrAws9QyAwNBA28DIygCksCQxvVjJKlopPTOtBMhNK0pMz8xJBbIO70lKLVKKreWSw2kvS0lRaSoAXI0q7Q=='),
	('booking-waiting', 'releases', NULL, 'eAHjUuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBPiVMrJTCpKLKpU4pLDqYilpKg0FQCoNRSk'),
	('subscription-waiting', 'releases', NULL, 'eAHjkuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiNORSwCnJplSemFmiBAAYFBHJ'),
	('plan-between-children', 'releases', NULL, 'eAHjkuMS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiKSkqTQUAiSYJkQ=='),
	('6aa942bd-383a-4bd7-97fe-7591fd6e7a2c', 'releases', NULL, 'eAHjkuUS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiVjJRAgB9rghH'),
	('weighing-waiting', 'releases', NULL, 'eAHjkuMS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiKSkqTQUAiSYJkQ=='),
	('reservation-unanswered', 'releases', NULL, 'eAHjkuYS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiNOaSxynJmpaYU5wKAAeLEds='),
	('fork-completed', 'releases', 'Progress', 'eAHjUuQS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiVzIx0DMwUAIAoYIJDQ=='),
	('fork-waiting', 'releases', 'Progress', 'eAHjUuQS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBNiVzIx0DMwUAIAoYIJDQ=='),
	('purchase-label-unknown', 'releases', 'Progress', 'eAHjKuMS4+JIzUvOT8nMSxfiyirOz9MvyEnMzBOKqVYqyS9JzFGyUjK01LM0UNJRSilNBfKMDIwNdA1MdQ3MQgzMrQwsrAws9QyAwNBA28DIygCksCQxvVjJKlopPTOtBMhNK0pMz8xJBbIO70lKLVKKreWSx2kva1piTnEqAId8Kzo=');

INSERT INTO stepwell.unrouted VALUES
	(20);

SELECT pg_catalog.setval('public.books_line_seq', 49, true);

SELECT pg_catalog.setval('public.carrier_labels_number_seq', 4, true);

SELECT pg_catalog.setval('stepwell.outbox_position_seq', 20, true);

ALTER TABLE ONLY public.books
    ADD CONSTRAINT books_pkey PRIMARY KEY (line);

ALTER TABLE ONLY public.carrier_labels
    ADD CONSTRAINT carrier_labels_pkey PRIMARY KEY (number);

ALTER TABLE ONLY public.checkpoint_blobs
    ADD CONSTRAINT checkpoint_blobs_pkey PRIMARY KEY (thread_id, checkpoint_ns, channel, version);

ALTER TABLE ONLY public.checkpoint_migrations
    ADD CONSTRAINT checkpoint_migrations_pkey PRIMARY KEY (v);

ALTER TABLE ONLY public.checkpoint_writes
    ADD CONSTRAINT checkpoint_writes_pkey PRIMARY KEY (thread_id, checkpoint_ns, checkpoint_id, task_id, idx);

ALTER TABLE ONLY public.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (thread_id, checkpoint_ns, checkpoint_id);

ALTER TABLE ONLY stepwell.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);

ALTER TABLE ONLY stepwell.approvals
    ADD CONSTRAINT approvals_pkey PRIMARY KEY (saga_id, id);

ALTER TABLE ONLY stepwell.deliveries
    ADD CONSTRAINT deliveries_pkey PRIMARY KEY ("position", sink);

ALTER TABLE ONLY stepwell.effects
    ADD CONSTRAINT effects_pkey PRIMARY KEY (saga_id, key);

ALTER TABLE ONLY stepwell.failures
    ADD CONSTRAINT failures_pkey PRIMARY KEY (saga_id, key);

ALTER TABLE ONLY stepwell.forks
    ADD CONSTRAINT forks_pkey PRIMARY KEY (parent_id, saga_id);

ALTER TABLE ONLY stepwell.inbox
    ADD CONSTRAINT inbox_pkey PRIMARY KEY (consumer, event_id);

ALTER TABLE ONLY stepwell.installation
    ADD CONSTRAINT installation_pkey PRIMARY KEY (only_row);

ALTER TABLE ONLY stepwell.journal
    ADD CONSTRAINT journal_pkey PRIMARY KEY (saga_id, key);

ALTER TABLE ONLY stepwell.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (id);

ALTER TABLE ONLY stepwell.keys
    ADD CONSTRAINT keys_saga_id_key UNIQUE (saga_id);

ALTER TABLE ONLY stepwell.lanes
    ADD CONSTRAINT lanes_pkey PRIMARY KEY (lane, sink);

ALTER TABLE ONLY stepwell.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (name);

ALTER TABLE ONLY stepwell.leases
    ADD CONSTRAINT leases_saga_id_key_key UNIQUE (saga_id, key);

ALTER TABLE ONLY stepwell.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY ("position");

ALTER TABLE ONLY stepwell.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (id);

ALTER TABLE ONLY stepwell.sagas
    ADD CONSTRAINT sagas_pkey PRIMARY KEY (id);

ALTER TABLE ONLY stepwell.sinks
    ADD CONSTRAINT sinks_pkey PRIMARY KEY (name);

ALTER TABLE ONLY stepwell.starts
    ADD CONSTRAINT starts_pkey PRIMARY KEY (saga_id);

ALTER TABLE ONLY stepwell.unrouted
    ADD CONSTRAINT unrouted_pkey PRIMARY KEY ("position");

ALTER TABLE ONLY stepwell.without_relay
    ADD CONSTRAINT without_relay_pkey PRIMARY KEY (only_row);

CREATE INDEX checkpoint_blobs_thread_id_idx ON public.checkpoint_blobs USING btree (thread_id);

CREATE INDEX checkpoint_writes_thread_id_idx ON public.checkpoint_writes USING btree (thread_id);

CREATE INDEX checkpoints_thread_id_idx ON public.checkpoints USING btree (thread_id);

CREATE INDEX approvals_waiting ON stepwell.approvals USING btree (requested_at) WHERE (outcome IS NULL);

CREATE INDEX deliveries_in_order ON stepwell.deliveries USING btree (sink, lane, "position");

CREATE INDEX lanes_by_due ON stepwell.lanes USING btree (sink, due_at);

CREATE INDEX requests_by_saga ON stepwell.requests USING btree (saga_id);

CREATE INDEX requests_by_subtask ON stepwell.requests USING btree (subtask_id) WHERE (subtask_id IS NOT NULL);

CREATE INDEX sagas_at_hand ON stepwell.sagas USING btree (created_at) WHERE (archive IS NULL);

CREATE INDEX sagas_by_age ON stepwell.sagas USING btree (created_at);

CREATE INDEX sagas_in_trouble ON stepwell.sagas USING btree (id) WHERE ((archive IS NULL) AND ((attention <> '{}'::jsonb) OR (cause IS NOT NULL)));

CREATE TRIGGER queue_for_relay AFTER INSERT ON stepwell.outbox REFERENCING NEW TABLE AS emitted FOR EACH STATEMENT EXECUTE FUNCTION stepwell.queue_for_relay();

CREATE CONSTRAINT TRIGGER refuse_early_commit AFTER INSERT ON stepwell.inbox DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN ((new.outcome IS NULL)) EXECUTE FUNCTION stepwell.refuse_early_handler_commit();

CREATE CONSTRAINT TRIGGER refuse_early_commit AFTER INSERT ON stepwell.journal DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN ((NOT starts_with(new.key, 'checkpoint:'::text))) EXECUTE FUNCTION stepwell.refuse_early_commit();
