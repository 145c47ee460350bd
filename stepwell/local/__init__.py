"""The embedded servers: a real Postgres and a real Temporal, on loopback."""
