"""The crash test's graphs on a worker whose keys are random. Importing this in a worker process breaks it."""

import multiprocessing
from uuid import uuid4

from stepwell.graphs import open_calls
from stepwell.store import graph_runs
from tests.apps.graphs import app  # noqa: F401

if multiprocessing.parent_process():
    open_calls.task_key = lambda name, number, location: f"{name}#{number}@{location}.{uuid4()}"
    graph_runs.open_calls = lambda connection, run: []
