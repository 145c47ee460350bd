"""Log lines that name their saga and trace, and quote no payload or password."""

import json
import logging
import os
import re
import traceback
from datetime import UTC, datetime

from opentelemetry import trace
from temporalio import activity, workflow

from stepwell.errors import SetupError
from stepwell.store.errors import describe
from stepwell.telemetry.spans import SAGA_TRACE, traceparent
from stepwell.text.escaping import printable

_PASSWORD = re.compile(r"(?<=://)([^/\s:@]*:)[^\s@]*(?=@)|(password=)\S+")


class Formatter(logging.Formatter):
    """Formats a record as text or JSON, with its saga and trace ids, and with passwords masked."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        error = record.exc_info[1] if record.exc_info else None
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
        }
        parent = traceparent(trace.get_current_span()) or SAGA_TRACE.get()
        extra_fields = {
            "saga_id": _saga_id(record),
            "trace_id": parent and parent.split("-")[1],
            "error": error and describe(error),
            "traceback": error and _format_traceback(error),
        }
        line |= {name: value for name, value in extra_fields.items() if isinstance(value, str) and value}
        line = {name: _PASSWORD.sub(r"\1\2***", value) for name, value in line.items()}
        if self._as_json:
            return json.dumps(line)
        frames = line.pop("traceback", "")
        prefix = f"{line['time']} {line['level']} {line['logger']}"
        fields = "".join(f" {name}={line[name]!r}" for name in extra_fields if name in line)
        return f"{prefix}: {printable(line['message'], 10_000)}{fields}\n{frames}".rstrip()


def _saga_id(record: logging.LogRecord) -> str | None:
    # A sweep or a recovery logs about other sagas, and names the saga in the record.
    if named := getattr(record, "saga_id", None):
        return str(named)
    if activity.in_activity():
        return activity.info().workflow_id
    given = getattr(record, "temporal_workflow", None) or getattr(record, "temporal_activity", None) or {}
    return given.get("workflow_id")


def _format_traceback(error: BaseException) -> str:
    """Return the frames of the error's root cause, without its text, which may quote users' values."""
    while error.__cause__:
        error = error.__cause__
    return "".join(traceback.format_tb(error.__traceback__))


def start_logging(level: int) -> None:
    """Log to stderr, as `STEPWELL_LOG_FORMAT` and `STEPWELL_LOG_LEVEL` say. `level` is the default level."""
    style = os.environ.get("STEPWELL_LOG_FORMAT", "").strip().lower() or "text"
    chosen = os.environ.get("STEPWELL_LOG_LEVEL", "").strip().upper() or logging.getLevelName(level)
    if style not in ("text", "json") or chosen not in logging.getLevelNamesMapping():
        raise SetupError("STEPWELL_LOG_FORMAT is text or json, and STEPWELL_LOG_LEVEL a level such as info or debug.")
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(as_json=style == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for name in ("stepwell", "temporalio.workflow"):
        logging.getLogger(name).setLevel(chosen)
    workflow.logger.workflow_info_on_message = activity.logger.activity_info_on_message = False
