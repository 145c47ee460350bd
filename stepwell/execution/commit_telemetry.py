"""The span, the metric and the log line of one commit."""

import logging
import time

from opentelemetry.trace import INVALID_SPAN, Span, StatusCode

from stepwell.protocol.keys import step_name_in
from stepwell.protocol.messages import Start
from stepwell.store.journal import Entry, SagaRow
from stepwell.telemetry import meters, spans

logger = logging.getLogger("stepwell")

# Entries of these kinds are named by ids or keys, and a span's name must have few values.
_NAMED_BY_KIND = ("lease", "attention", "fork")


class CommitTelemetry:
    """Starts a commit's span when it is first needed, and reports the commit once it is made."""

    def __init__(self, saga_row: SagaRow, key: str, workflow_type: str, start: Start | None, began_ns: int) -> None:
        self._saga_row, self._key, self._workflow_type = saga_row, key, workflow_type
        self._start, self._began_ns = start, began_ns
        self._span: Span | None = None
        self._saga_span: Span | None = None
        spans.SAGA_TRACE.set(saga_row.trace)

    @property
    def span(self) -> Span:
        """The commit's span. It is exported only if the commit is made, or if the user's code fails."""
        if self._span is None:
            self._span = self._start_span()
        return self._span

    def _start_span(self) -> Span:
        saga_row, attributes = self._saga_row, {spans.SAGA_ID: self._saga_row.id}
        if saga_row.trace is None:
            # The saga's first commit also makes the span that all of its commits belong to.
            parent = self._start.trace if self._start else None
            if not (parent or spans.is_tracing_enabled()):
                return INVALID_SPAN
            self._saga_span = spans.start(f"saga {self._workflow_type}", parent, attributes, self._began_ns)
            saga_row.trace = spans.traceparent(self._saga_span)
        attributes = attributes | {"stepwell.key": self._key}
        return spans.start(step_name_in(self._key), saga_row.trace, attributes, self._began_ns)

    def report(self, entry: Entry) -> None:
        """Record the latency, end the spans and log the outcome."""
        meters.commit_latency.record((time.time_ns() - self._began_ns) / 1e9, {"kind": entry.kind})
        if self.span is not INVALID_SPAN:
            self._end_spans(entry)

        is_unusual = entry.outcome != "committed" or (entry.kind, entry.name) == ("saga", "undone")
        level = logging.INFO if is_unusual else logging.DEBUG
        if logger.isEnabledFor(level):
            spans.SAGA_TRACE.set(self._saga_row.trace)
            logger.log(level, "%s: %s", self._key, entry.outcome, extra={"saga_id": self._saga_row.id})

    def _end_spans(self, entry: Entry) -> None:
        self.span.update_name(entry.kind if entry.kind in _NAMED_BY_KIND else f"{entry.kind} {entry.name}")
        self.span.set_attribute("stepwell.outcome", entry.outcome)
        if entry.outcome == "failed":
            self.span.set_status(StatusCode.ERROR)
        self.span.end()
        if self._saga_span:
            self._saga_span.end()
