"""Every counter and histogram. No label is an id."""

from opentelemetry import metrics

meter = metrics.get_meter("stepwell")

_QUICK = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10]
_SLOW = [0.1, 0.5, 1, 5, 15, 60, 300, 1800]


def _seconds(name: str, description: str, buckets: list[float]) -> metrics.Histogram:
    return meter.create_histogram(name, "s", description, explicit_bucket_boundaries_advisory=buckets)


commit_latency = _seconds("checkpoint_commit_latency_seconds", "From asking for a saga's lock to its commit", _QUICK)
drain_latency = _seconds("checkpoint_buffer_drain_latency_seconds", "From a buffered call to its commit", _QUICK)
recovery_duration = _seconds("recovery_duration_seconds", "From a recovery's start to its outcome", _SLOW)

attention = meter.create_counter("saga_attention_total", description="Problems that were put to a person")
recoveries = meter.create_counter("recovery_attempts_total", description="Recoveries, by what they chose")
divergences = meter.create_counter("effect_validation_failures_total", description="Effects not as recorded")
repeats = meter.create_counter("repeats_absorbed_total", description="Steps, effects and events that came again")
violations = meter.create_counter(
    "memory_scope_violations_total", description="Reads and writes across phases, and writes past a budget"
)
COUNTERS = [attention, recoveries, divergences, repeats, violations]
