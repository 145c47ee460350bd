-- A workflow releases its own leases, but not those of code that an earlier run was cut off in. They go when their scope or
-- saga ends. Triggers do that, so that it costs no round trip and also covers a saga that a worker of format 1 ends.
-- This file's name puts it after the two whose tables it needs.

CREATE FUNCTION stepwell.remove_lease_waiters(saga text, keys text[]) RETURNS void LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    lease text;
BEGIN
    FOR lease IN SELECT DISTINCT name FROM stepwell.lease_waiters WHERE saga_id = saga AND key = ANY(keys) ORDER BY name LOOP
        PERFORM stepwell.lock_lease(lease);
        DELETE FROM stepwell.lease_waiters WHERE saga_id = saga AND key = ANY(keys) AND name = lease;
    END LOOP;
END $$;

CREATE FUNCTION stepwell.end_leases() RETURNS trigger LANGUAGE plpgsql {on_indexes} AS $$
DECLARE
    saga text;
    -- The scopes that have ended, or null for the whole saga.
    ended text[];
BEGIN
    IF TG_TABLE_NAME = 'sagas' THEN saga := NEW.id; ELSE saga := NEW.saga_id; END IF;
    IF NOT EXISTS (SELECT FROM stepwell.leases WHERE saga_id = saga)
       AND NOT EXISTS (SELECT FROM stepwell.lease_waiters WHERE saga_id = saga) THEN
        RETURN NULL;
    END IF;
    IF TG_TABLE_NAME = 'scopes' THEN
        ended := ARRAY(SELECT stepwell.scope_family(saga, NEW.key, false));
    END IF;
    DELETE FROM stepwell.leases WHERE saga_id = saga AND (ended IS NULL OR scope = ANY(ended));
    PERFORM stepwell.remove_lease_waiters(saga, ARRAY(
        SELECT key FROM stepwell.lease_waiters WHERE saga_id = saga AND (ended IS NULL OR scope = ANY(ended))
    ));
    RETURN NULL;
END $$;

CREATE TRIGGER end_leases AFTER UPDATE OF status ON stepwell.sagas FOR EACH ROW
    WHEN (NEW.status <> OLD.status AND NEW.status IN ('completed', 'undone', 'dismissed'))
    EXECUTE FUNCTION stepwell.end_leases();

CREATE TRIGGER end_leases AFTER UPDATE OF status ON stepwell.scopes FOR EACH ROW
    WHEN (NEW.status <> OLD.status AND NEW.status IN ('completed', 'undone'))
    EXECUTE FUNCTION stepwell.end_leases();
