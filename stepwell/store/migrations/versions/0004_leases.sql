-- A lease can have several holders. Each is a row of stepwell.leases, where a worker of format 1 finds it to renew or
-- release it. The first row has the lease's name, and the others add a newline, which no name has, and a number.
-- `max_holders` is the limit that the holder asked for. A worker of format 1 leaves it null, which counts as one.
ALTER TABLE stepwell.leases ADD max_holders integer, ADD scope text, ADD message_id text;
CREATE INDEX leases_by_lease ON stepwell.leases (split_part(name, chr(10), 1));
CREATE INDEX leases_by_expiry ON stepwell.leases (expires_at);

-- `store/leases.py` explains the columns.
CREATE TABLE stepwell.lease_waiters (
    saga_id     text NOT NULL,
    key         text NOT NULL,
    name        text NOT NULL,
    position    bigint GENERATED ALWAYS AS IDENTITY,
    max_holders integer NOT NULL,
    is_polling  boolean NOT NULL,
    status      text NOT NULL CHECK (status IN ('waiting', 'woken', 'reminded', 'absent')),
    due_at      timestamptz NOT NULL,
    scope       text,
    message_id  text,
    PRIMARY KEY (saga_id, key)
);
CREATE INDEX lease_waiters_in_order ON stepwell.lease_waiters (name, position);
CREATE INDEX lease_waiters_by_due_at ON stepwell.lease_waiters (due_at);

-- Lock one lease's queue until the transaction ends, and delete its expired holds. A hold whose row is locked is left,
-- since a step may be committing under it. So whoever has this lock never waits for a step, and cannot deadlock with one.
CREATE FUNCTION stepwell.lock_lease(lease text) RETURNS timestamptz LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    locked_at timestamptz;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('stepwell.lease:' || lease, 0));
    locked_at := clock_timestamp();
    DELETE FROM stepwell.leases WHERE name = ANY(ARRAY(
        SELECT name FROM stepwell.leases WHERE split_part(name, chr(10), 1) = lease AND expires_at <= locked_at
        FOR UPDATE SKIP LOCKED
    ));
    RETURN locked_at;
END $$;

-- A worker of format 1 takes a lease by inserting its first row, and knows nothing of further holders or of waiters.
CREATE FUNCTION stepwell.guard_lease() RETURNS trigger LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    locked_at timestamptz := stepwell.lock_lease(NEW.name);
    ahead text;
BEGIN
    SELECT saga_id INTO ahead FROM stepwell.leases WHERE split_part(name, chr(10), 1) = NEW.name LIMIT 1;
    IF ahead IS NULL THEN
        -- Long overdue waiters do not count, since after a rollback no worker is left to mark them absent.
        SELECT CASE WHEN (saga_id, key) <> (NEW.saga_id, NEW.key) THEN saga_id END INTO ahead
        FROM stepwell.lease_waiters
        WHERE name = NEW.name AND status <> 'absent' AND due_at > locked_at - interval '1 minute'
        ORDER BY position LIMIT 1;
    END IF;
    IF ahead IS NULL THEN
        DELETE FROM stepwell.lease_waiters WHERE saga_id = NEW.saga_id AND key = NEW.key;
        RETURN NEW;
    END IF;
    -- That worker next reads the first row to learn whom it waits for, and then rolls back.
    INSERT INTO stepwell.leases SELECT NEW.name, ahead, 'ahead:' || NEW.name, interval '0', locked_at, 1
    WHERE NOT EXISTS (SELECT FROM stepwell.leases WHERE name = NEW.name);
    RETURN NULL;
END $$;

CREATE TRIGGER guard_lease BEFORE INSERT ON stepwell.leases
    FOR EACH ROW WHEN (NEW.max_holders IS NULL) EXECUTE FUNCTION stepwell.guard_lease();
