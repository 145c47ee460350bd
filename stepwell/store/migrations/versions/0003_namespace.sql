-- The id that Temporal gave the namespace, since any number of clusters may have one of the same name.
-- It is null until a worker that can read the id has started.
ALTER TABLE stepwell.installation ADD namespace_id text;
