"""A saga's checkpoints as a trace, after the fact."""

from datetime import datetime

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor, SpanExportResult
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_ON

from stepwell.errors import SetupError
from stepwell.ops.formatting import what_happened
from stepwell.ops.history import Story
from stepwell.telemetry.exporters import resource, span_exporters
from stepwell.telemetry.spans import SAGA_ID

_AT_ONCE = 500


def export_story(story: Story) -> str:
    """Gives the trace's id. Each span lasts from the checkpoint before, and links to it; an undo also to its step."""
    if not (exporters := span_exporters()):
        raise SetupError(
            "There is nowhere to send it. Set OTEL_EXPORTER_OTLP_ENDPOINT, or OTEL_TRACES_EXPORTER=console."
        )
    provider, made = TracerProvider(ALWAYS_ON, resource()), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(made))
    tracer, saga = provider.get_tracer("stepwell"), story.saga
    began = _nanoseconds(saga.created_at)
    root = tracer.start_span(f"saga {saga.workflow_type}", attributes={SAGA_ID: saga.id}, start_time=began)
    links: dict[str, trace.Link] = {}
    for before, moment in zip([None, *story.journal], story.journal, strict=False):
        related = dict.fromkeys([before.key if before else "", moment.key.removeprefix("undo:")])
        span = tracer.start_span(
            what_happened(moment),
            trace.set_span_in_context(root),
            attributes={
                SAGA_ID: saga.id,
                "stepwell.key": moment.key,
                "stepwell.outcome": moment.outcome,
                "stepwell.sequence": moment.seq,
                "stepwell.checkpoint.id": moment.checkpoint_id,
                "stepwell.events": [event["type"] for event in moment.events],
            },
            links=[links[key] for key in related if key in links],
            start_time=began,
        )
        span.end(began := max(began, _nanoseconds(moment.at)))
        links[moment.key] = trace.Link(span.get_span_context())
    root.end(began)

    spans = made.get_finished_spans()
    for exporter in exporters:
        for first in range(0, len(spans), _AT_ONCE):
            if exporter.export(spans[first : first + _AT_ONCE]) is not SpanExportResult.SUCCESS:
                raise SetupError("The trace was not accepted. Is OTEL_EXPORTER_OTLP_ENDPOINT right?")
    return f"{root.get_span_context().trace_id:032x}"


def _nanoseconds(at: datetime) -> int:
    return round(at.timestamp() * 1e6) * 1000
