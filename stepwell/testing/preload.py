"""Slow imports that the fork server does once, so that each worker process starts quickly."""

import sqlalchemy.dialects.postgresql.psycopg  # noqa: F401
from temporalio.worker._worker import load_default_build_id

import stepwell.testing.processes  # noqa: F401

load_default_build_id()
