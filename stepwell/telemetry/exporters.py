"""Set up OpenTelemetry in Stepwell's own processes, from the standard `OTEL_*` variables."""

import os
from typing import Any

from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import ConsoleMetricExporter, MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter, SpanExporter

from stepwell.errors import SetupError, import_extra
from stepwell.telemetry import meters

_CONSOLE = {"TRACES": ConsoleSpanExporter, "METRICS": ConsoleMetricExporter}
_OTLP = {"TRACES": ("trace_exporter", "OTLPSpanExporter"), "METRICS": ("metric_exporter", "OTLPMetricExporter")}


def start_exporting(*, prometheus: bool = False) -> bool:
    """Install the global tracer and meter providers, and return whether anything reads the metrics.

    Whatever is still buffered is sent when the process exits.
    """
    if exporters := span_exporters():
        provider = TracerProvider(resource=resource())
        for exporter in exporters:
            provider.add_span_processor(BatchSpanProcessor(exporter))
        trace.set_tracer_provider(provider)
    readers: list[MetricReader] = [PeriodicExportingMetricReader(exporter) for exporter in _exporters("METRICS")]
    if prometheus:
        readers.append(import_extra("opentelemetry.exporter.prometheus", "otel", "/metrics").PrometheusMetricReader())
    if readers:
        metrics.set_meter_provider(MeterProvider(readers, resource()))
        for counter in meters.COUNTERS:
            counter.add(0)  # An alert can see the first increase only if the series starts at zero.
    return bool(readers)


def resource() -> Resource:
    """Return the resource that describes this process. Its service name defaults to `stepwell`."""
    found = Resource.create()
    is_unnamed = str(found.attributes["service.name"]).startswith("unknown_service")
    return found.merge(Resource({"service.name": "stepwell"})) if is_unnamed else found


def span_exporters() -> list[SpanExporter]:
    """Return the span exporters that the environment asks for."""
    return _exporters("TRACES")


def _exporters(signal: str) -> list[Any]:
    """Return the exporters for `TRACES` or `METRICS`.

    OpenTelemetry's default is OTLP to localhost. Here, nothing is sent until an endpoint or an exporter is named.
    """
    if _setting("SDK_DISABLED") == "true":
        return []
    has_endpoint = _setting(f"EXPORTER_OTLP_{signal}_ENDPOINT") or _setting("EXPORTER_OTLP_ENDPOINT")
    chosen = _setting(f"{signal}_EXPORTER") or ("otlp" if has_endpoint else "")
    names = set(chosen.replace(",", " ").split()) - {"none"}
    if unknown := names - {"otlp", "console"}:
        hint = " For Prometheus, set STEPWELL_STATUS_ADDRESS." if "prometheus" in unknown else ""
        raise SetupError(f"OTEL_{signal}_EXPORTER may be otlp, console or none.{hint}")
    return [_otlp(signal) if name == "otlp" else _CONSOLE[signal]() for name in sorted(names)]


def _otlp(signal: str) -> Any:
    protocol = _setting(f"EXPORTER_OTLP_{signal}_PROTOCOL") or _setting("EXPORTER_OTLP_PROTOCOL") or "http/protobuf"
    if protocol not in ("http/protobuf", "grpc"):
        raise SetupError("OTEL_EXPORTER_OTLP_PROTOCOL may be http/protobuf or grpc.")
    module, name = _OTLP[signal]
    package = f"opentelemetry.exporter.otlp.proto.{protocol.partition('/')[0]}"
    return getattr(import_extra(f"{package}.{module}", "otel", "Exporting by OTLP"), name)()


def _setting(name: str) -> str:
    return os.environ.get(f"OTEL_{name}", "").strip().lower()
