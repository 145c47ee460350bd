"""Traces, metrics and logs. All of it does nothing until OpenTelemetry has been set up."""
