"""Imported once by the fork server, so that each worker process is spared the wait."""

import sqlalchemy.dialects.postgresql.psycopg  # noqa: F401
from temporalio.worker._worker import load_default_build_id

import stepwell.testing.processes  # noqa: F401

load_default_build_id()
