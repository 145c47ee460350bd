"""The gauges. They are read from the database, so every process reports the same values."""

import logging
import time
from collections import defaultdict
from functools import lru_cache, partial

from opentelemetry.metrics import CallbackOptions, Observation
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from stepwell.store import backlog, queries
from stepwell.store.errors import describe
from stepwell.store.timeouts import set_timeouts
from stepwell.telemetry.meters import meter

_GAUGES = {
    "approvals_waiting": "Approvals that wait for a person",
    "sagas_needing_attention": "Sagas that need manual action",
    "compensation_depth_current": "The most rounds of undoing among the sagas that are being undone",
    "outbox_lag_seconds": "The age of the oldest event that a sink has not acknowledged",
    "outbox_backlog": "Events that a sink has not acknowledged",
    "outbox_dead_letters": "Events that a sink keeps rejecting",
}


def register_gauges(engine: Engine) -> None:
    """Register the gauges, which query the database through `engine` whenever metrics are collected."""

    # The cache is keyed by the current second, so that the gauges of one collection share their queries.
    @lru_cache(1)
    def observations(_second: int) -> dict[str, list[Observation]]:
        found = defaultdict[str, list[Observation]](list)
        try:
            with engine.connect() as connection:
                set_timeouts(connection)
                for name, value in queries.gauge_values(connection).items():
                    found[name].append(Observation(value))
                for sink in backlog.backlogs(connection):
                    for name in ("lag_seconds", "backlog", "dead_letters"):
                        found[f"outbox_{name}"].append(Observation(getattr(sink, name), {"sink": sink.sink}))
        except SQLAlchemyError as error:
            logging.getLogger("stepwell").warning("The gauges cannot be read: %s", describe(error))
        return found

    def read(name: str, _: CallbackOptions) -> list[Observation]:
        return observations(int(time.monotonic()))[name]

    for name, description in _GAUGES.items():
        meter.create_observable_gauge(name, [partial(read, name)], description=description)
