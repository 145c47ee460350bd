-- Postgres runs this once, on an empty volume. Temporal gets two databases of its own beside the shop's.
CREATE DATABASE temporal;
CREATE DATABASE temporal_visibility;
