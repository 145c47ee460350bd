"""A saga's spans. Each is made by a commit or a call, and never by workflow code, so a replay makes none."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace import Span, StatusCode
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from stepwell.errors import Refused

SAGA_ID = "stepwell.saga.id"
NODE = "stepwell.node"
TRACE_CONTEXT = TraceContextTextMapPropagator()
SAGA_TRACE: ContextVar[str | None] = ContextVar("stepwell_trace", default=None)
"""The traceparent of the saga that this activity locked last, for its log lines."""
_CURRENT_NODE: ContextVar[str] = ContextVar("stepwell_node", default="")

tracer = trace.get_tracer("stepwell")


def is_tracing_enabled() -> bool:
    """Return whether a tracer provider has been installed."""
    return not isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider)


def set_node(notes: dict[str, Any] | None) -> None:
    """Have this task's further spans name the graph's node that a call's notes have, if they have one."""
    _CURRENT_NODE.set(" > ".join((notes or {}).get("node", ())))


def start(name: str, parent: str | None, attributes: dict[str, str], at: int | None = None) -> Span:
    """Start a span under the traceparent `parent`, or in a new trace. `at` is in nanoseconds since the epoch."""
    context = TRACE_CONTEXT.extract({"traceparent": parent}, Context()) if parent else Context()
    if node := _CURRENT_NODE.get():
        attributes = attributes | {NODE: node}
    return tracer.start_span(name, context, attributes=attributes, start_time=at)


def traceparent(span: Span) -> str | None:
    """Return a span's W3C traceparent, or `None` if it belongs to no trace."""
    ids = span.get_span_context()
    return f"00-{ids.trace_id:032x}-{ids.span_id:016x}-{ids.trace_flags:02x}" if ids.is_valid else None


@contextmanager
def activate(span: Span) -> Iterator[None]:
    """Make a span current for the block. If the block raises any error but `Refused`, end the span as failed.

    Only the error's type is recorded, since its text may hold users' data.
    """
    try:
        # A span with no trace must not hide the span that Temporal's interceptor has made current.
        is_traced = span.get_span_context().is_valid
        with (
            trace.use_span(span, record_exception=False, set_status_on_exception=False) if is_traced else nullcontext()
        ):
            yield
    except Refused:
        raise
    except Exception as error:
        span.set_status(StatusCode.ERROR, type(error).__name__)
        span.end()
        raise
