"""Every counter and histogram. No label holds an id, so that the number of time series stays bounded."""

from opentelemetry import metrics

meter = metrics.get_meter("stepwell")

_SHORT_BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10]
_LONG_BUCKETS = [0.1, 0.5, 1, 5, 15, 60, 300, 1800]


def _duration_histogram(name: str, description: str, buckets: list[float]) -> metrics.Histogram:
    return meter.create_histogram(name, "s", description, explicit_bucket_boundaries_advisory=buckets)


commit_latency = _duration_histogram(
    "checkpoint_commit_latency_seconds", "From asking for a saga's lock to its commit", _SHORT_BUCKETS
)
drain_latency = _duration_histogram(
    "checkpoint_buffer_drain_latency_seconds", "From a buffered call to its commit", _SHORT_BUCKETS
)
recovery_duration = _duration_histogram(
    "recovery_duration_seconds", "From a recovery's start to its outcome", _LONG_BUCKETS
)

attention = meter.create_counter("saga_attention_total", description="Problems that needed manual action")
recoveries = meter.create_counter("recovery_attempts_total", description="Recoveries, by the action chosen")
divergences = meter.create_counter(
    "effect_validation_failures_total", description="Effects that differ from their record"
)
repeats = meter.create_counter("repeats_absorbed_total", description="Duplicate steps, effects and events")
violations = meter.create_counter(
    "memory_scope_violations_total", description="Reads and writes across phases, and writes past a budget"
)
COUNTERS = [attention, recoveries, divergences, repeats, violations]
