"""OpenTelemetry for Stepwell's own processes, from the standard `OTEL_*` variables."""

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
    """Gives whether anything reads the metrics. What is left is sent when the process exits."""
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
            counter.add(0)  # so that an alert sees the first rise
    return bool(readers)


def resource() -> Resource:
    found = Resource.create()
    is_unnamed = str(found.attributes["service.name"]).startswith("unknown_service")
    return found.merge(Resource({"service.name": "stepwell"})) if is_unnamed else found


def span_exporters() -> list[SpanExporter]:
    return _exporters("TRACES")


def _exporters(signal: str) -> list[Any]:
    """The standard's default is OTLP to localhost. Here nothing is sent until an endpoint or an exporter is named."""
    if _setting("SDK_DISABLED") == "true":
        return []
    has_endpoint = _setting(f"EXPORTER_OTLP_{signal}_ENDPOINT") or _setting("EXPORTER_OTLP_ENDPOINT")
    names = set((_setting(f"{signal}_EXPORTER") or "otlp" * bool(has_endpoint)).replace(",", " ").split()) - {"none"}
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
