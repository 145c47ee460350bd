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
	(3, 'quote-refused', 'hold', 'Decimal(''-3.00''); Decimal(''-2.50'')'),
	(5, 'quote-refused', 'undo hold', 'Decimal(''-3.00''); Decimal(''-2.50'')'),
	(6, 'purchase-waiting', 'charge', 'Order(total=Decimal(''19.90''), due=datetime(2030-05-06T07:08:09.000010+02:00), tags=set(''fragile'', ''gift'', ''über''), speed=Speed.STANDARD, address="1 Rue de l''Été", notes=list()); Payment(amount=Decimal(''19.90''), at=datetime(2026-12-24T14:30:58.069905+00:00))'),
	(7, 'purchase-waiting', 'pack', 'Parcel(kilograms=Decimal(''1.20''), tags=set(''box''), sides=tuple(20, 30), inserts=list()); Speed.STANDARD; datetime(2030-05-06T07:08:09.000010+02:00); set(''fragile'', ''gift'', ''über''); 2; Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard''))'),
	(8, 'purchase-waiting', 'schedule', 'datetime(2030-05-06T07:08:09.000010+02:00); tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))'),
	(9, 'purchase-waiting', 'buy_label', 'Parcel(kilograms=Decimal(''1.40''), tags=set(''box'', ''fragile'', ''gift'', ''über''), sides=tuple(20, 30), inserts=list(''standard'')); Label(number=1, price=Decimal(''4.90''))'),
	(10, 'subscription-waiting', 'hold', 'Decimal(''1''); Decimal(''1.50'')'),
	(11, 'subscription-waiting', 'hold', 'Decimal(''2''); Decimal(''2.50'')');

INSERT INTO public.carrier_labels VALUES
	(1, 'b98b1415-f8ae-580a-8057-7c997c2d6d67', 'purchase-waiting', NULL);

INSERT INTO public.checkpoint_blobs VALUES
	('quote-refused', '', 'stage', '00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582', 'stepwell', '\x7e5a553433657259357a3030526b4e4b665a6b504c7241586a756b4442746948442b6771305a46753570372f4a584e5154374f706e764c3378652f31747636444752476539'),
	('quote-refused', '', 'trail', '00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582', 'stepwell', '\x7e5a553433657259357a3030526b4e4b665a6b504c7241575572614a50774f746e495a7a6d4f337149514a616f4965516d4b4e534d34782f3841596961514855562f392f5139704848'),
	('quote-refused', '', 'spent', '00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582', 'stepwell', '\x7e5a553433657259357a3030526b4e4b665a6b504c724158566955314f6176646532686f5061574e716e6c675449526d6c697047496c625661734b756d4d4f724d69773d3d'),
	('quote-refused', '', 'limits', '00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582', 'stepwell', '\x7e5a553433657259357a3030526b4e4b665a6b504c724156412f6b4c46592b474c2b6731726c71434b586d536a4c46726f663248783364597a414d527a7938326773617a4a7933506a59327154336a513d'),
	('quote-refused', '', 'discount', '00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582', 'stepwell', '\x7e5a553433657259357a3030526b4e4b665a6b504c7241552f476d6469586976767934534c623931302f41654f612b45685743767874476a4d586478467142633d'),
	('purchase-waiting', '', 'stage', '00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396e5375666a59587069432f68704655363667493070385678726f326f5577674c79654f362f7a535959745a72725038673d3d'),
	('purchase-waiting', '', 'trail', '00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396b384f68445734386f5654312b557252426856634c746e6b31516e366b417066324d4c4559727738677833554973453643756970633d'),
	('purchase-waiting', '', 'spent', '00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396d544f547053352f535a585945624d4374544744512f6d464a324b7754776c2b5854305230526c2f4f5352522f705155303d'),
	('purchase-waiting', '', 'limits', '00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396e53426f396a4159767747704e67492f7a6536683234317058455757776f354c516e616242726750594c414b626776686a686c324b39616a633d'),
	('purchase-waiting', '', 'discount', '00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396d4a4c32574f6c72684c52712b44384152674650476130634e4454362b7038592f575075462b5358413d'),
	('purchase-waiting', '', 'stage', '00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396b5657586d3448616d6c5a72766a546e63727052754c326c46564d507831716779675a76437274365959726d463066766664'),
	('purchase-waiting', '', 'trail', '00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396e30664b436a354f6441726d454638437277754f34476d4b4f4570754b32392b704e334f4d4644334772673079584736595a7a652f784b38726e665a6235'),
	('purchase-waiting', '', 'trail', '00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396d63516e76383149616f79423755444f4a587434743755394d37684e5251724143373158737148655358336e542b6433586966496c654c6d7433617261556f645374554739337268383d'),
	('purchase-waiting', '', 'spent', '00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65', 'stepwell', '\x7e5a554a743872577a4b6b5738676a42557132703572396e554f79717868546c64476143656c39514546516e436c616b7346436652476d6476432b3850444a50662b4e44637570513d'),
	('subscription-waiting', '', 'trail', '00000000000000000000000000000001.1f1ffa6a-29b9-6894-8420-9047fbeb9109', 'stepwell', '\x7e5a634b42614c42367655522b687736756f395059526941437167374768676862354d366250546a61773737514d67673176364838385761545235764e534455612b423965614f554f');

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
	('quote-refused', '', '1f1ffa6a-2652-6b1a-9410-22518a9d4582', NULL, NULL, '{"v": 4, "id": "1f1ffa6a-2652-6b1a-9410-22518a9d4582", "ts": "2026-12-24T14:30:57.938921+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "13520001832218353559", "saga_status": "running", "input_digest": "sha256:cc7b96c84a5bf3e84a383e56f17879bdd763b0b6e343ef2f340d577437f4fe0d", "step_version": 1, "output_digest": "sha256:9e83e4f6b9db6fa028821ce7d776dddcdfa47b5bd4c1b809843c7fae777f1f9d", "idempotency_key": "sha256:60f15092dee63d0b5c591f1912889d56164d2c8dea37aeff8682fda123b99fdb"}'),
	('quote-refused', '', '1f1ffa6a-2676-6948-bbe8-8baa35fa8321', '1f1ffa6a-2652-6b1a-9410-22518a9d4582', NULL, '{"v": 4, "id": "1f1ffa6a-2676-6948-bbe8-8baa35fa8321", "ts": "2026-12-24T14:30:57.953620+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}, "updated_channels": []}', '{"kind": "state", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 2, "no_return": null, "step_name": "read", "parent_key": "sha256:60f15092dee63d0b5c591f1912889d56164d2c8dea37aeff8682fda123b99fdb", "journal_key": "state:#1", "random_seed": "13520001832218353559", "saga_status": "running", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:9c63336c39a664fe766d3186a01eafa40f0c469d0de758fa0e3ee3680a002574", "idempotency_key": "sha256:43a29b48d0ed71c1fa9bff783755d3cc4926ae2dfd0ebe6a60cee47d98d237e1"}'),
	('quote-refused', '', '1f1ffa6a-268e-6f8e-8604-fad816f79030', '1f1ffa6a-2676-6948-bbe8-8baa35fa8321', NULL, '{"v": 4, "id": "1f1ffa6a-268e-6f8e-8604-fad816f79030", "ts": "2026-12-24T14:30:57.963611+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "refused", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "settle", "parent_key": "sha256:43a29b48d0ed71c1fa9bff783755d3cc4926ae2dfd0ebe6a60cee47d98d237e1", "journal_key": "settle@offer", "random_seed": "13520001832218353559", "saga_status": "running", "input_digest": "sha256:45d5aad7cb9d7c21d7c76806732eec426a86604a0f81746a35f73015617e21ed", "step_version": 1, "output_digest": "sha256:2f4066bcd78ba04ccd9426520ec9667fc7eddf71f9c5ed36c1685995512af2e6", "idempotency_key": "sha256:ba87d3fca05f23d011a286581565edfd636d1b9da07cb3f682f3664b3d42453e"}'),
	('quote-refused', '', '1f1ffa6a-26b3-647e-927f-89886369e75e', '1f1ffa6a-268e-6f8e-8604-fad816f79030', NULL, '{"v": 4, "id": "1f1ffa6a-26b3-647e-927f-89886369e75e", "ts": "2026-12-24T14:30:57.978483+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}, "updated_channels": []}', '{"kind": "saga", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 4, "no_return": null, "step_name": "undoing", "parent_key": "sha256:ba87d3fca05f23d011a286581565edfd636d1b9da07cb3f682f3664b3d42453e", "journal_key": "saga:undoing", "random_seed": "13520001832218353559", "saga_status": "undoing", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:2f4066bcd78ba04ccd9426520ec9667fc7eddf71f9c5ed36c1685995512af2e6", "idempotency_key": "sha256:18a6544a6b4aa6d390e862b60f1b3cb374a8193d0a6c8107a16d5a41561edab9"}'),
	('quote-refused', '', '1f1ffa6a-26dc-6298-b324-b2c3616854fa', '1f1ffa6a-26b3-647e-927f-89886369e75e', NULL, '{"v": 4, "id": "1f1ffa6a-26dc-6298-b324-b2c3616854fa", "ts": "2026-12-24T14:30:57.995228+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}, "updated_channels": []}', '{"kind": "undo", "step": 4, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 5, "no_return": null, "step_name": "release", "parent_key": "sha256:18a6544a6b4aa6d390e862b60f1b3cb374a8193d0a6c8107a16d5a41561edab9", "journal_key": "undo:hold#1", "random_seed": "13520001832218353559", "saga_status": "undoing", "input_digest": "sha256:b6372339ed1ba7dc5165181f8d104cd628f02c511e85e0db1fd58dcd4d863540", "step_version": 1, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:9b4d04388d11b0f14ea664c251713ffd9f17eec6adbcef741d120a18d4f80f74"}'),
	('quote-refused', '', '1f1ffa6a-26f7-69d0-b26e-15c75e316ab5', '1f1ffa6a-26dc-6298-b324-b2c3616854fa', NULL, '{"v": 4, "id": "1f1ffa6a-26f7-69d0-b26e-15c75e316ab5", "ts": "2026-12-24T14:30:58.006472+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}, "updated_channels": []}', '{"kind": "saga", "step": 5, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 6, "no_return": null, "step_name": "undone", "parent_key": "sha256:9b4d04388d11b0f14ea664c251713ffd9f17eec6adbcef741d120a18d4f80f74", "journal_key": "saga:undone", "random_seed": "13520001832218353559", "saga_status": "undone", "input_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "step_version": null, "output_digest": "sha256:74234e98afe7498fb5daf1f36ac2d78acc339464f950703b8c019892f982b90b", "idempotency_key": "sha256:803861b44e69105ada4fe9b41e5f8ca644f58d047e09ac6ba75031e6f070f6f5"}'),
	('purchase-waiting', '', '1f1ffa6a-2790-668a-845e-c4f084d1feca', NULL, NULL, '{"v": 4, "id": "1f1ffa6a-2790-668a-845e-c4f084d1feca", "ts": "2026-12-24T14:30:58.069057+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "stage": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "trail": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}, "updated_channels": ["stage", "trail", "spent", "limits", "discount"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [{"id": "b10c4155-1e48-4d33-9bd2-feeaeeeb161a", "type": "Charged.v1"}], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "charge", "parent_key": null, "journal_key": "charge#1", "random_seed": "4625879352809540699", "saga_status": "running", "input_digest": "sha256:d08b9fee2abd6ebec3e6b2dac0a4e46976a0799a841de8347568340feb8508aa", "step_version": 1, "output_digest": "sha256:4fe95f24ee8dc250bc76a4caf095798bc087cacd9dc0796953157637a95400c8", "idempotency_key": "sha256:a0dcdcedf1c6e08c97ab5bd949535a682825f510df318b735634251058b84036"}'),
	('purchase-waiting', '', '1f1ffa6a-2805-6282-b8dd-031e3499bada', '1f1ffa6a-2790-668a-845e-c4f084d1feca', NULL, '{"v": 4, "id": "1f1ffa6a-2805-6282-b8dd-031e3499bada", "ts": "2026-12-24T14:30:58.116877+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "stage": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "trail": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}, "updated_channels": ["stage", "trail"]}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "pack", "parent_key": "sha256:a0dcdcedf1c6e08c97ab5bd949535a682825f510df318b735634251058b84036", "journal_key": "pack#1", "random_seed": "4625879352809540699", "saga_status": "running", "input_digest": "sha256:02187c992af3cb91878fc6589e3749ac168c9c2c4fb2e67b6f3ff05b16c150f8", "step_version": 1, "output_digest": "sha256:c0451669c29cf40e56f30fc25e7d12d7f3e8a4a3d61d3b28fc663e69ddb55023", "idempotency_key": "sha256:f68aa0b6d1892753e099fe7b2b96796f688989e4c099a0d1f7ed11106a5ea1cb"}'),
	('purchase-waiting', '', '1f1ffa6a-2846-6b60-a38e-7526a7beeb4c', '1f1ffa6a-2805-6282-b8dd-031e3499bada', NULL, '{"v": 4, "id": "1f1ffa6a-2846-6b60-a38e-7526a7beeb4c", "ts": "2026-12-24T14:30:58.143728+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "stage": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "trail": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}, "updated_channels": []}', '{"kind": "step", "step": 2, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 3, "no_return": null, "step_name": "schedule", "parent_key": "sha256:f68aa0b6d1892753e099fe7b2b96796f688989e4c099a0d1f7ed11106a5ea1cb", "journal_key": "schedule#1", "random_seed": "4625879352809540699", "saga_status": "running", "input_digest": "sha256:611f3fea36fb7b2053eb26ef9a980be67d7ab80da4dc1037c95176ff0af3f1e7", "step_version": 1, "output_digest": "sha256:82980062277609e08700cf03a3b97b99af3d37d294bee8628965368e39ecd69d", "idempotency_key": "sha256:4b76ed97b3a21e480548ade39053c5069fcfa477dc10ce813a5d8628cfe2492c"}'),
	('purchase-waiting', '', '1f1ffa6a-2863-6706-95fe-eea74f2a9969', '1f1ffa6a-2846-6b60-a38e-7526a7beeb4c', NULL, '{"v": 4, "id": "1f1ffa6a-2863-6706-95fe-eea74f2a9969", "ts": "2026-12-24T14:30:58.155495+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "stage": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "trail": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}, "updated_channels": []}', '{"kind": "reservation", "step": 3, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": ["effect:buy_label#1"], "has_undo": true, "is_final": false, "sequence": 4, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:4b76ed97b3a21e480548ade39053c5069fcfa477dc10ce813a5d8628cfe2492c", "journal_key": "buy_label#1", "random_seed": "4625879352809540699", "saga_status": "running", "input_digest": "sha256:0de13037315f735404d2654a6c85b0a796703f5615610e3dde9333aadf18d12e", "step_version": 1, "output_digest": "sha256:1b7e3e900a4340acef018bd74908cccc7761cf703e99dcd5ff64c977d5e8af87", "idempotency_key": "sha256:4a5c31c61746bc6d9522069d85f7f1ef708828d42db38e554df9e0c22c185030"}'),
	('purchase-waiting', '', '1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65', '1f1ffa6a-2863-6706-95fe-eea74f2a9969', NULL, '{"v": 4, "id": "1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "ts": "2026-12-24T14:30:58.189369+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "stage": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "trail": "00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}, "updated_channels": ["trail", "spent"]}', '{"kind": "effect", "step": 4, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": false, "is_final": false, "sequence": 5, "no_return": null, "step_name": "buy_label", "parent_key": "sha256:4a5c31c61746bc6d9522069d85f7f1ef708828d42db38e554df9e0c22c185030", "journal_key": "reply:buy_label#1", "random_seed": "4625879352809540699", "saga_status": "running", "input_digest": "sha256:41d2de37d9796336c5cf83e5b885cd0a0d7e2b70200ab31d8709d780b7d2b261", "step_version": 1, "output_digest": "sha256:c06ffdd996543490d9d349b59669a908d63ace996f1151c776d7105d5398fc18", "idempotency_key": "sha256:54bdda9cbdc466f001ea6da0521b07a6594ab1a70f20b73c65f4a7e3053ce799"}'),
	('purchase-waiting', '', '1f1ffa6a-2902-62a2-9f79-847518035df6', '1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65', NULL, '{"v": 4, "id": "1f1ffa6a-2902-62a2-9f79-847518035df6", "ts": "2026-12-24T14:30:58.220509+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"spent": "00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "stage": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "trail": "00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}, "updated_channels": []}', '{"kind": "approval", "step": 5, "source": "loop", "effects": [{"id": "03daed65-ee55-45e2-bb69-7a982ac5247e", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["f500badd0bb645f3"], "has_undo": false, "is_final": false, "sequence": 6, "no_return": null, "step_name": "shipment", "parent_key": "sha256:54bdda9cbdc466f001ea6da0521b07a6594ab1a70f20b73c65f4a7e3053ce799", "journal_key": "approval:shipment#1", "random_seed": "4625879352809540699", "saga_status": "running", "input_digest": "sha256:a3690db4713cf329c7e7e8cbb0e0b75bb708b409fcb1b51dcc17519af15adee8", "step_version": null, "output_digest": "sha256:468cd8b904ad3911b2211d53eab11b6f6a291c9e8fa578bb78435ba2be9faaea", "idempotency_key": "sha256:ef068c1b7acf7d5edb1ae37afc4046931cf2f0b5e6d2a3739caca7ec96aec786"}'),
	('subscription-waiting', '', '1f1ffa6a-29b9-6894-8420-9047fbeb9109', NULL, NULL, '{"v": 4, "id": "1f1ffa6a-29b9-6894-8420-9047fbeb9109", "ts": "2026-12-24T14:30:58.295618+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa6a-29b9-6894-8420-9047fbeb9109"}, "updated_channels": ["trail"]}', '{"kind": "step", "step": 0, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 1, "no_return": null, "step_name": "hold", "parent_key": null, "journal_key": "hold#1", "random_seed": "14782134795906228460", "saga_status": "running", "input_digest": "sha256:43de3a417d75f4818c5a553268b80ce3a5805109a3bbc6b605e9fb0b8f50b485", "step_version": 1, "output_digest": "sha256:fefc511c9df9d733b4c544d7f4209552c9c9d9c6b31d044a26d4208aae426b72", "idempotency_key": "sha256:ffad054b0b65e3a8dac44189c43d4ea16af35985510766f15b3364489f5cd8e8"}'),
	('subscription-waiting', '', '1f1ffa6a-2a1b-65d0-aa88-f29b9a15c776', '1f1ffa6a-29b9-6894-8420-9047fbeb9109', NULL, '{"v": 4, "id": "1f1ffa6a-2a1b-65d0-aa88-f29b9a15c776", "ts": "2026-12-24T14:30:58.335688+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa6a-29b9-6894-8420-9047fbeb9109"}, "updated_channels": []}', '{"kind": "step", "step": 1, "source": "loop", "effects": [], "outcome": "committed", "parents": {}, "pending": [], "has_undo": true, "is_final": false, "sequence": 2, "no_return": null, "step_name": "hold", "parent_key": "sha256:ffad054b0b65e3a8dac44189c43d4ea16af35985510766f15b3364489f5cd8e8", "journal_key": "hold#2", "random_seed": "15801410808098834166", "saga_status": "running", "input_digest": "sha256:68a90152c04505f5f2f397b31c13447056085e8176be9daa43b182b9d731b2e4", "step_version": 1, "output_digest": "sha256:ac6d91b84dfe4db35b14ce87cbf71542fb657018615eefea6f062bed0b895bac", "idempotency_key": "sha256:841a887a35de5f4a0a92dbd101b5624035a6584a9a8a84af540880a617d0b665"}'),
	('subscription-waiting', '', '1f1ffa6a-2a33-62ac-b26c-e3a961ef1696', '1f1ffa6a-2a1b-65d0-aa88-f29b9a15c776', NULL, '{"v": 4, "id": "1f1ffa6a-2a33-62ac-b26c-e3a961ef1696", "ts": "2026-12-24T14:30:58.345438+00:00", "versions_seen": {}, "channel_values": {}, "channel_versions": {"trail": "00000000000000000000000000000001.1f1ffa6a-29b9-6894-8420-9047fbeb9109"}, "updated_channels": []}', '{"kind": "approval", "step": 2, "source": "loop", "effects": [{"id": "a7eb8a08-e2cf-4de3-93cc-eb4eb8994e2a", "type": "ApprovalRequested.v1"}], "outcome": "committed", "parents": {}, "pending": ["dcbb157a16b65103"], "has_undo": false, "is_final": false, "sequence": 3, "no_return": null, "step_name": "renewal", "parent_key": "sha256:841a887a35de5f4a0a92dbd101b5624035a6584a9a8a84af540880a617d0b665", "journal_key": "approval:renewal#1", "random_seed": "15801410808098834166", "saga_status": "running", "input_digest": "sha256:b62a00905694ca7f9b4c9c3601e87559d749c43723438c950504cf85717dfe49", "step_version": null, "output_digest": "sha256:31ac44c257664185729c4c95d2adb4608e18af20ec1b138644ee20e5fdc4ef15", "idempotency_key": "sha256:1e9b0c201f65607de09a8ed6a0babf357f94a6defec3889174db9ebd1f51237e"}');

INSERT INTO stepwell.alembic_version VALUES
	('0001');

INSERT INTO stepwell.approvals VALUES
	('purchase-waiting', 'f500badd0bb645f3', 'approval:shipment#1', 'shipment', '~ZUJt8rWzKkW8gjBUq2p5r9mLw5Y2TYX9RJ3C3eYQTRGhwwEyMvLdQIGPiJimgX4ju1nJjXQ8Um1gWpRhKuipVWWLnIWyfxa/u0LNdaYsC18SpXjqlJWbtM0NgkvlaLdOz7v9BaUAdKPbOPsTwIddVN8pcheev6c6TAt3NzLFkHhjqq6LszcV+jUAA/34lnlEBJ3nuKVLw7ZeYqhc47T2u8eoPDvmy4Av90Jo4rHaRF0y0t9JGNRToankbtKPLu3uw7+wVto=', 'sha256:3051ea61cbf55e172215a588dda75f43d942a6eae46346d3713dd9747b0e6a68', true, '2026-12-24 14:30:58.220509+00', '2076-12-11 14:30:58.220509+00', NULL, NULL, NULL, NULL),
	('subscription-waiting', 'dcbb157a16b65103', 'approval:renewal#1', 'renewal', '~ZcKBaLB6vUR+hw6uo9PYRiAp+YpX1Ge3BDMrNeOLGL/ZiM2mXViQhPKTIg1KR+w=', 'sha256:d4735e3a265e16eee03f59718b9b5d03019c07d8b6c51f90da3a666eec13ab35', true, '2026-12-24 14:30:58.345438+00', NULL, NULL, NULL, NULL, NULL);

INSERT INTO stepwell.effects VALUES
	('purchase-waiting', 'buy_label#1', 'buy_label', 'b98b1415-f8ae-580a-8057-7c997c2d6d67', 1, '{1}', 0, 0, '2026-12-24 14:30:58.17207+00', '2026-12-24 14:30:58.17207+00', '2026-12-24 14:31:28.17207+00', false, NULL, 0, NULL, NULL, '~ZUJt8rWzKkW8gjBUq2p5r9l/J8ultiJswlyEVwqALVlgykN3qaEYj8L7hhq2OQikuzLZDdrOLtcbNkAqJWYmszeFBiL4xynCAVj0OAHOpc7l9/QMji3xgKAuyro8+ShqQzQu', true);

INSERT INTO stepwell.installation VALUES
	(true, 'test-05ee6162ce8f', '3a021051-0f99-4b2d-93e4-86405339f074');

INSERT INTO stepwell.journal VALUES
	('quote-refused', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '~ZU43erY5z00RkNKfZkPLrAU2PTlFU5smGbTJuX2WgOYIk3HoMvcOGf7inXW3s32AkDIwKA0eHg==', '~ZU43erY5z00RkNKfZkPLrAVRbvaZTEy3EVGpNwRt+5ZnQKGsPzcmah9fnPwLoMiUpdu4ows=', '1f1ffa6a-2652-6b1a-9410-22518a9d4582', '2026-12-24 14:30:57.938921+00', NULL),
	('quote-refused', 'state:#1', 2, 'state', 'read', NULL, 'committed', false, false, 'null', '~ZU43erY5z00RkNKfZkPLrAX6X29JYyBpr2BYu2ly/4Hg4a495UThK4hMvYvUJ8gvkUo6P7tYCSMzTzMcNgwt9NIfQrANiAMq7wqZsJfdvRHQLMoja8VQOwl0jp5jUy+YGFSYdAtOQaBrzdrojaAVJxmgV66JPbWynYD13yOa', '1f1ffa6a-2676-6948-bbe8-8baa35fa8321', '2026-12-24 14:30:57.95362+00', NULL),
	('quote-refused', 'settle@offer', 3, 'step', 'settle', 1, 'refused', false, false, '~ZU43erY5z00RkNKfZkPLrAVLX0AHWdQ+Wi52xRMAN495KFRimCLW6ZKILpVvMIflkk9b3Ksv6w==', '~ZU43erY5z00RkNKfZkPLrAVSAs28Ul4mM+4fMbTdnmp9y4QPYeug5b6cKHTIlbApjvUkw8u1Bd56QDCpTh5EVAyR2lDJNhg6vedpDFABEYAOUrs5QYu6DKBEKvEJhIAPajBL0rTf7egpBP6M', '1f1ffa6a-268e-6f8e-8604-fad816f79030', '2026-12-24 14:30:57.963611+00', NULL),
	('quote-refused', 'saga:undoing', 4, 'saga', 'undoing', NULL, 'committed', false, false, 'null', '~ZU43erY5z00RkNKfZkPLrAXdlmpYfJQTB3Es0FgAJ3QzCXYuBVvTa7xY17UWaTzBm362uJSvDxAVW4mjB54PTtw4hu4npuAfoyV1kQwbC/Q3E0HeikM8nj3dQF1s6gaXz/xzlWdKD2+cvHeO', '1f1ffa6a-26b3-647e-927f-89886369e75e', '2026-12-24 14:30:57.978483+00', NULL),
	('quote-refused', 'undo:hold#1', 5, 'undo', 'release', 1, 'committed', false, false, '~ZU43erY5z00RkNKfZkPLrAXo3tuJAXrxwofXMKB5dyfkr1r5vBx0Olt6SdTRHvBFlG6cNP66', 'null', '1f1ffa6a-26dc-6298-b324-b2c3616854fa', '2026-12-24 14:30:57.995228+00', NULL),
	('quote-refused', 'saga:undone', 6, 'saga', 'undone', NULL, 'committed', false, false, 'null', 'null', '1f1ffa6a-26f7-69d0-b26e-15c75e316ab5', '2026-12-24 14:30:58.006472+00', NULL),
	('purchase-waiting', 'charge#1', 1, 'step', 'charge', 1, 'committed', true, false, '~ZUJt8rWzKkW8gjBUq2p5r9netmjruquKN8+6xJ6goroCq8mnF29CXQaqPDLTtYJ9srqZrBb+r2au9hMWYVXHCq6zvhSNL8MDzKVYM+rGFrMJ+A5527UKA3uDA/NjGGKqFwVnbGJALovqrQONMAIMCYIt3oGdZjPnsm9aBoWpaBCks9qegKPJiE1ZcYed3FODeWicYSVEHOaIzDiaw0KEktZWuWSmN1TaZcpC1YYw+HUWg82aSzySnQV0Cm9CV6nc1SHXr+MC6w==', '~ZUJt8rWzKkW8gjBUq2p5r9nL1EVld3Re5cYDps95kI4eZ+UsglFSqhsF9LhzoXaKGEHR4w3znNia8n6a2BXoMp1K2t4NsyV6QWbAD0tuBimWG5055o3FmR/gLsoBq9xpP1eJ', '1f1ffa6a-2790-668a-845e-c4f084d1feca', '2026-12-24 14:30:58.069057+00', NULL),
	('purchase-waiting', 'pack#1', 2, 'step', 'pack', 1, 'committed', true, false, '~ZUJt8rWzKkW8gjBUq2p5r9kRGvcgVCMuQ4Nd7RFPidfJkBof0FX5n0vpL8daguRprj58/nOGCV2hIFXEpDjXwgRHu69F+SpIMPwyMyv/2+dFMKr/ZEzJgrnolmzxwh6vAuAiw9F1imM3EGgzTG73vlsCyRvuiSJ6IPjAD3XSy67pMTqhXLnFJACXyUdp4r8pkrg+Rt62UkPzmxMmIAqIhbHdnLR1S2JHOOBTQokzxokQLqqZx7NKPNk=', '~ZUJt8rWzKkW8gjBUq2p5r9m1eIBBWRUhNQxYrnxqEMKMfIak6Qg2o1OiLENJ9lhNvACOJseIuaoOs5JXzupNxaRLQMog2JRIcUm85M4QjaszNDu40Tp6xbOgS/RmfbNiYnZvRX28QUMvA1GN0yxdMMtoKcsYhIOOe1cBW/G7fx4D7eJbYD4I1eLHhInwf7oJww==', '1f1ffa6a-2805-6282-b8dd-031e3499bada', '2026-12-24 14:30:58.116877+00', NULL),
	('purchase-waiting', 'schedule#1', 3, 'step', 'schedule', 1, 'committed', true, false, '~ZUJt8rWzKkW8gjBUq2p5r9kX3pYHRiUKEjxqDqh1b2lmQ2MCSFLaTGTVNGTT02NM2+8jbRz/UknXlSXBlpItYf/WelBYLo+kbXPfIrS846f8hw==', '~ZUJt8rWzKkW8gjBUq2p5r9mjg36yjVjdBa28+47N9ccTF5sgbG5Aj3CgBSxl25kMn3YujFLwqpyv1RQAxesYRpngvF2AJtFv1Pgr1ZaVz4BpbWdL0sXwA1tIXFL3g1/mhT1I4DLf', '1f1ffa6a-2846-6b60-a38e-7526a7beeb4c', '2026-12-24 14:30:58.143728+00', NULL),
	('purchase-waiting', 'buy_label#1', 4, 'reservation', 'buy_label', 1, 'committed', true, false, '~ZUJt8rWzKkW8gjBUq2p5r9nqV8gQuFxj+pBhHBZt9KiDWQMtL7axfDZVloh8V8ctMMJxRPigJFlCE9pqWs3h9f+Ftw1hJdiJYmay8fkj3fnuroN2W1ITsuF43be/C0X/AZe9hs97pvo5ehVXvChCgROmUQcnTNiBd9JlkCfsATTXY+wmq7eEwLox6Cw/cUe6BQV0', '~ZUJt8rWzKkW8gjBUq2p5r9nUVdl6yzByEN6WZw6JvwihTuAa9IeJ21a00q4UH7xyihhFDN4mwZG8GYkTVQliXluE0Pq7gGUwc93mzvL0bJcVXEW0WAjzWk1/0Ho=', '1f1ffa6a-2863-6706-95fe-eea74f2a9969', '2026-12-24 14:30:58.155495+00', NULL),
	('purchase-waiting', 'reply:buy_label#1', 5, 'effect', 'buy_label', 1, 'committed', false, false, '~ZUJt8rWzKkW8gjBUq2p5r9mfLBATQ+782GR6GFsyk4pgMjdgAWoPzbCv/UDRG6uPZJuIIiCR39ghINYCM3+hddFHZjRE5bIC7VUkeKoBAiAE905D3VXpDiQPS+Br4gSW49GjX44SJL4NUiwwj5PMZUOYBcgV6xV40AM+fun3dkgmwzbr8oVVlh4XJuU5HgR8+3zSILg5F2xv7AuvAJZzKbd6MTTcKzjRNU877ClsbTphqisj3PvsiBmIFHX6GCbF6/uSZ7AzCToZTaq6vLaFPpLK3ch2na1kzELsXpeBfO4aSQBh0AIxsA==', '~ZUJt8rWzKkW8gjBUq2p5r9l2TaJTHt70oAZLzdT4MW2jqDGqf8WG/3P+ko83z5perr2tcgUYfQdm8D13NcE23x0D070+OdJMjA==', '1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65', '2026-12-24 14:30:58.189369+00', NULL),
	('purchase-waiting', 'approval:shipment#1', 6, 'approval', 'shipment', NULL, 'committed', false, false, '~ZUJt8rWzKkW8gjBUq2p5r9nDOwIqK1vspsAp1f5e6TfwzRWiDNZwpLuzgVP0+n5NkHGTSNNowqWS3OjZYFb7yVn7I89R8cVqi2aHcC5FWb17ySMqNkFNUvwYbzyfvzERMk1x17q5fsRSSPDhUgNRK3TMNaVdaco=', '~ZUJt8rWzKkW8gjBUq2p5r9nWsKtgb0GrVXQTvx2jbfzgJ4JG/mjyKE3ZFVDwFsCp3W0vCo1t+czy2WETZ92+PA==', '1f1ffa6a-2902-62a2-9f79-847518035df6', '2026-12-24 14:30:58.220509+00', NULL),
	('subscription-waiting', 'hold#1', 1, 'step', 'hold', 1, 'committed', true, false, '~ZcKBaLB6vUR+hw6uo9PYRiCich7E1tyvMPhvQFIORsg7JeLKoaji3C0/IS0wPsjVmBwI', '~ZcKBaLB6vUR+hw6uo9PYRiAroAY9dwDqzbMJkS/c346VemVMdAY+zmw9zi7/y66qFdDbkw==', '1f1ffa6a-29b9-6894-8420-9047fbeb9109', '2026-12-24 14:30:58.295618+00', NULL),
	('subscription-waiting', 'hold#2', 2, 'step', 'hold', 1, 'committed', true, false, '~ZcKBaLB6vUR+hw6uo9PYRiAp+fjneBZNhH7ETQj0jFIIpVcbf5gIIRDo+FBinOFfIvxW', '~ZcKBaLB6vUR+hw6uo9PYRiBKQ4S09wnNDg8kj7oK5GnxqqY1anJKoiqft3g0cWcAlmda3g==', '1f1ffa6a-2a1b-65d0-aa88-f29b9a15c776', '2026-12-24 14:30:58.335688+00', NULL),
	('subscription-waiting', 'approval:renewal#1', 3, 'approval', 'renewal', NULL, 'committed', false, false, '~ZcKBaLB6vUR+hw6uo9PYRiD89jMyAdDQPgZhMdlRyh+QcUyF4fjwMXh3hdn+xkYCjj8BMJ2qpZF8XALy5yRm68BfQVPD8mcPQKzA/Y5vvlKJZTeovOrE7ZFG+I+xLlUI/HxIPTwH7ugb+qKqkUGTGA3gpmVqcuM=', '~ZcKBaLB6vUR+hw6uo9PYRiDhGbKWVlIaoNgeeC5tAtefvPmhnffOof1Q37pujCMs3GIp7C+esg996Q/PMPPMrw==', '1f1ffa6a-2a33-62ac-b26c-e3a961ef1696', '2026-12-24 14:30:58.345438+00', NULL);

INSERT INTO stepwell.keys VALUES
	('2e3bb7b0-e482-4460-9b0d-f63d51cc221d', 'quote-archived', 'local:4136266f3875dc36', '\xd70d8958802e2bacc3b60138c2488a0ef53dd09d5d0fc1bbf8a48ac69f0ddd103a700fe0ef1beb993cfa17395a8d982a39305d0c326c3538638e4424'),
	('4e377ab6-39cf-4d11-90d2-9f6643cbac05', 'quote-refused', 'local:4136266f3875dc36', '\xa9a0890c31b0c0a4556708728be7bfd8102a926e507d1a880998914486f7816a83f1f427306179178e64973a79c2180fdf250269cc17ba0cb9734534'),
	('426df2b5-b32a-45bc-8230-54ab6a79afd9', 'purchase-waiting', 'local:4136266f3875dc36', '\xe9845ced09bf9c3781bc198f15eb8ac4ecb8ff6d7e58534d30121aba7d18d0ef5b8674bc4f4fc6574be43028a35276e4babec431a47cba649861993a'),
	('c28168b0-7abd-447e-870e-aea3d3d84620', 'subscription-waiting', 'local:4136266f3875dc36', '\x4ef31b638be58c08ef66a52553d8a5d77e7c01c32c5fbf59e77d8660cd9ad15da15c62c5a046a1ee780a4acae6f8da602afe13d19879373850011a7c');

INSERT INTO stepwell.outbox OVERRIDING SYSTEM VALUE VALUES
	(1, 'b10c4155-1e48-4d33-9bd2-feeaeeeb161a', 'account', 'purchase-waiting', 'Charged.v1', '{"amount": "19.90", "saga_id": "purchase-waiting"}', '{}', '2026-12-24 14:30:58.074475+00'),
	(2, '03daed65-ee55-45e2-bb69-7a982ac5247e', 'approval', 'purchase-waiting', 'ApprovalRequested.v1', '{"name": "shipment", "saga_id": "purchase-waiting", "expires_at": "2076-12-11T14:30:58.220509Z", "approval_id": "f500badd0bb645f3", "subject_digest": "sha256:3051ea61cbf55e172215a588dda75f43d942a6eae46346d3713dd9747b0e6a68"}', '{}', '2026-12-24 14:30:58.224264+00'),
	(3, 'a7eb8a08-e2cf-4de3-93cc-eb4eb8994e2a', 'approval', 'subscription-waiting', 'ApprovalRequested.v1', '{"name": "renewal", "saga_id": "subscription-waiting", "expires_at": null, "approval_id": "dcbb157a16b65103", "subject_digest": "sha256:d4735e3a265e16eee03f59718b9b5d03019c07d8b6c51f90da3a666eec13ab35"}', '{}', '2026-12-24 14:30:58.348738+00');

INSERT INTO stepwell.sagas VALUES
	('quote-archived', 'Quote', 'sha256:7f2de6ca8b60eaab537d0d2b07eca8fb867779b289abe08ed24ca363f76d2d35', 'completed', NULL, NULL, '{}', '{}', 4, '{}', '{}', '1f1ffa6a-10b3-6430-a87d-8d570c040913', 'sha256:d3543c10e33a5983dc32b37fa20d1365224d1e321e0a457b6513edd3974eea0f', NULL, 0, '[1798122655611, 3]', false, 'sagas/21/2196164b61a68958d5d382877a0b1cad5b762e5db88691852dc7b7366682fa3b.json.gz', '2026-12-24 14:30:55.643744+00', '2026-12-24 14:30:55.671608+00'),
	('quote-refused', 'Quote', 'sha256:f186c92217a704d625a4466002c3acd037046a0ea32f62191f90f237a0314a03', 'undone', NULL, '{"kind": "refused", "detail": "~ZU43erY5z00RkNKfZkPLrAVdlPGrNBfrvcOSySwWCcpPu84PKPW/CvkjGRklqqSsYuHm", "reason": "negative_amount"}', '{}', '{}', 6, '~ZU43erY5z00RkNKfZkPLrAWjmejCGf2a7AIj1grYY4L9ho+TLl4q2U6JcrCwFBwF9wijiSdEo6ixsODNx1uWQtg0uJsQwlW8rZsUwlq0gOlt6JpZ764BNP9H6aQmFAQPY7zAKtqlWRmBvMThqC8UEvw5pZUhiUv2VpKmaKt+', '{"spent": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "stage": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "trail": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "limits": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582", "discount": "00000000000000000000000000000001.1f1ffa6a-2652-6b1a-9410-22518a9d4582"}', '1f1ffa6a-26f7-69d0-b26e-15c75e316ab5', 'sha256:803861b44e69105ada4fe9b41e5f8ca644f58d047e09ac6ba75031e6f070f6f5', NULL, 1, '[1798122657912, 3]', false, NULL, '2026-12-24 14:30:57.938921+00', '2026-12-24 14:30:58.006472+00'),
	('purchase-waiting', 'Purchase', 'sha256:33553452e36d08a3160ea92b550a2f0a4441c52acb0455a511092eab4d87ffa9', 'running', NULL, NULL, '{"f500badd0bb645f3": "shipment"}', '{}', 6, '~ZUJt8rWzKkW8gjBUq2p5r9nW6rvdJet+DlcyNYbPvWovTTCTHJJH1DI/zfhn6umScv+PaYij0CUwO61pUaiXMXJnO3H2xzXUgtFrae/2Wqt3E4kBLygMSeBx9tdTee6K61vZb+6bniLpPmQMhZPySiT2iwHky6dT5KUij0sGYtOmfDtbVeQmHkNedqPys4V5BmwtcTFh', '{"spent": "00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "stage": "00000000000000000000000000000002.1f1ffa6a-2805-6282-b8dd-031e3499bada", "trail": "00000000000000000000000000000005.1f1ffa6a-28b6-623a-9f20-8f1f8e2ece65", "limits": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca", "discount": "00000000000000000000000000000001.1f1ffa6a-2790-668a-845e-c4f084d1feca"}', '1f1ffa6a-2902-62a2-9f79-847518035df6', 'sha256:ef068c1b7acf7d5edb1ae37afc4046931cf2f0b5e6d2a3739caca7ec96aec786', NULL, 0, '[1798122658029, 5]', false, NULL, '2026-12-24 14:30:58.069057+00', '2026-12-24 14:30:58.220509+00'),
	('subscription-waiting', 'Subscription', 'sha256:6b86b273ff34fce19d6b804eff5a3f5747ada4eaa22f1d49c01e52ddb7875b4b', 'running', NULL, NULL, '{"dcbb157a16b65103": "renewal"}', '{}', 3, '~ZcKBaLB6vUR+hw6uo9PYRiBnSKTlxKdM7L+YG8BlhDiwQqFpXILep3CcGlwrJVt4syA4ueQ2eKeYqbzvev27ig==', '{"trail": "00000000000000000000000000000001.1f1ffa6a-29b9-6894-8420-9047fbeb9109"}', '1f1ffa6a-2a33-62ac-b26c-e3a961ef1696', 'sha256:1e9b0c201f65607de09a8ed6a0babf357f94a6defec3889174db9ebd1f51237e', NULL, 0, '[1798122658307, 3]', false, NULL, '2026-12-24 14:30:58.295618+00', '2026-12-24 14:30:58.345438+00');

INSERT INTO stepwell.starts VALUES
	('quote-refused', 'releases', 'Progress', '~ZU43erY5z00RkNKfZkPLrAWf3+rUd1ULMoUVTUp99EBZ8dn9JrZlrLaskZKtglpb0SIRaa+sxbTEtl2bu8hXxnQjg8RlIe6gh40KHS1qHqX76bhdHmpwpRFvpdxn0yf8Oewi/J79gDXRMw=='),
	('purchase-waiting', 'releases', 'Progress', '~ZUJt8rWzKkW8gjBUq2p5r9mIihjKo+hX2gF3zgR1MYeS3Pe3Yi9lNabyNluHFp6CZEBc5iYV+Yk1PKfXk0f6MAEReL9bkMAh9LibDtUEc+83p7jl9XUb2InH2XmMHh8fjnBiiItdEfvFsaF4R09k+31yRQgZD5lcygGgnBH6XoS7BJaDcGIYfklvNGLR7PcCGU0pH+GVX2GgHy/fAUynJsld3GOZW+WaSdI7BqnmSzlR19r1uil2DbSskfSwchevBiDdvp1x+LnkW29QwHCL9LBtn6o4/L9/sv33Cg07'),
	('subscription-waiting', 'releases', NULL, '~ZcKBaLB6vUR+hw6uo9PYRiCEusrV8K8VzjlohgUmfmX7L/v6goadR9oZc1gpODKfXTJn54iQO2dOB2fHB9+XnXUPPb16E19SG3QigM+gX5nsCzhMr32aq3LndIUwROTfv8jWNajryI4Flsiz3Xc=');

INSERT INTO stepwell.unrouted VALUES
	(1),
	(2),
	(3);

SELECT pg_catalog.setval('public.books_line_seq', 11, true);

SELECT pg_catalog.setval('public.carrier_labels_number_seq', 1, true);

SELECT pg_catalog.setval('stepwell.outbox_position_seq', 3, true);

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
