-- An approval's terms (an answer, several approvers, people who are excluded) are in the journal, which
-- `store/approval_progress.py` describes. Older workers and pages do not read them, and would approve with one click.
-- The error's code is one that a worker retries, so that an old worker does not undo the saga over it.
CREATE FUNCTION stepwell.require_terms_met() RETURNS trigger LANGUAGE plpgsql {on_indexes} AS $$
BEGIN
    IF current_setting('stepwell.terms_met', true) IS DISTINCT FROM NEW.id AND EXISTS (
        SELECT FROM stepwell.journal WHERE saga_id = NEW.saga_id AND key = 'decision:' || NEW.id || ':1'
    ) THEN
        RAISE EXCEPTION USING ERRCODE = 'SW008', MESSAGE =
            'The approval ' || NEW.id || ' takes an answer or certain approvers, and this process did not check them. '
            || 'Upgrade Stepwell, and the workflow''s code.';
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER require_terms_met BEFORE UPDATE OF outcome ON stepwell.approvals
FOR EACH ROW WHEN (OLD.outcome IS NULL AND NEW.outcome = 'approved') EXECUTE FUNCTION stepwell.require_terms_met();
