"""Export a saga's recorded checkpoints as an OpenTelemetry trace."""

from datetime import datetime

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor, SpanExportResult
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_ON

from stepwell.errors import SetupError
from stepwell.ops.formatting import node_of, what_happened
from stepwell.ops.history import SagaHistory
from stepwell.telemetry.exporters import resource, span_exporters
from stepwell.telemetry.spans import NODE, SAGA_ID

_SPANS_PER_EXPORT = 500


def export_history(history: SagaHistory) -> str:
    """Export one span for each checkpoint, and return the trace's id.

    A span starts at the previous checkpoint and links to it. An undo's span also links to its step's.
    """
    if not (exporters := span_exporters()):
        raise SetupError(
            "No trace exporter is configured. Set OTEL_EXPORTER_OTLP_ENDPOINT, or OTEL_TRACES_EXPORTER=console."
        )
    provider, collector = TracerProvider(ALWAYS_ON, resource()), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(collector))
    tracer, saga = provider.get_tracer("stepwell"), history.saga
    start_time = _nanoseconds(saga.created_at)
    root = tracer.start_span(f"saga {saga.workflow_type}", attributes={SAGA_ID: saga.id}, start_time=start_time)
    links: dict[str, trace.Link] = {}
    for previous, entry in zip([None, *history.journal], history.journal, strict=False):
        related = dict.fromkeys([previous.key if previous else "", entry.key.removeprefix("undo:")])
        span = tracer.start_span(
            what_happened(entry),
            trace.set_span_in_context(root),
            attributes={
                SAGA_ID: saga.id,
                "stepwell.key": entry.key,
                "stepwell.outcome": entry.outcome,
                "stepwell.sequence": entry.seq,
                "stepwell.checkpoint.id": entry.checkpoint_id,
                "stepwell.events": [event["type"] for event in entry.events],
                **({NODE: node_of(entry)} if entry.node else {}),
            },
            links=[links[key] for key in related if key in links],
            start_time=start_time,
        )
        start_time = max(start_time, _nanoseconds(entry.at))
        span.end(start_time)
        links[entry.key] = trace.Link(span.get_span_context())
    root.end(start_time)

    spans = collector.get_finished_spans()
    for exporter in exporters:
        for first in range(0, len(spans), _SPANS_PER_EXPORT):
            if exporter.export(spans[first : first + _SPANS_PER_EXPORT]) is not SpanExportResult.SUCCESS:
                raise SetupError("The trace was not accepted. Is OTEL_EXPORTER_OTLP_ENDPOINT right?")
    return f"{root.get_span_context().trace_id:032x}"


def _nanoseconds(at: datetime) -> int:
    return round(at.timestamp() * 1e6) * 1000
