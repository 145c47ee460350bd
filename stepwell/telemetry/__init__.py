"""Traces, metrics and logs. Spans and metrics are no-ops until OpenTelemetry has been set up."""
