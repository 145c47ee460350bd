-- The threads that `forget` has erased. A run with a lower position, which may be in an archive, was on the thread as it
-- was before, and has nothing to do with whatever uses the id now.
CREATE TABLE stepwell.erased_threads (thread_id text PRIMARY KEY, position bigint NOT NULL);
