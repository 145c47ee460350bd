-- Who is signed in to the approvals page. A cookie is an id from here and a token's signature over it, so this
-- table alone signs nobody in.
CREATE TABLE stepwell.web_sessions (id text PRIMARY KEY, expires_at timestamptz NOT NULL);
CREATE INDEX web_sessions_by_expiry ON stepwell.web_sessions (expires_at);
