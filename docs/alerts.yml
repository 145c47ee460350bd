# Prometheus rules for Stepwell. Every process reports the same gauges, hence `max`.
groups:
  - name: stepwell
    rules:
      - alert: SagaNeedsAttention
        expr: max(sagas_needing_attention) > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} sagas need a person."
          runbook: docs/runbook.md#a-saga-needs-attention
      - alert: UndoingGoesRoundAgain
        expr: max(compensation_depth_current) >= 2
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "A saga is in round {{ $value }} of undoing. At three, recovery stops."
          runbook: docs/runbook.md#an-undo-has-failed
      - alert: EffectNotAsRecorded
        expr: sum(increase(effect_validation_failures_total[15m])) > 0
        labels: {severity: page}
        annotations:
          summary: A recovery found that a provider disagrees with the journal.
          runbook: docs/runbook.md#an-effect-is-not-as-recorded
      - alert: EventsAreLate
        expr: max by (sink) (outbox_lag_seconds) > 30
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.sink }} is {{ $value | humanizeDuration }} behind."
          runbook: docs/runbook.md#events-are-not-delivered
      - alert: DeadLetters
        expr: max by (sink) (outbox_dead_letters) > 0
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.sink }} rejects {{ $value }} events, which hold up their keys."
          runbook: docs/runbook.md#events-are-not-delivered
      - alert: CommitsAreSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(checkpoint_commit_latency_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "One commit in a hundred takes {{ $value | humanizeDuration }} or more."
          runbook: docs/runbook.md#commits-are-slow
      - alert: MemoryScopeViolated
        expr: sum(increase(memory_scope_violations_total[15m])) > 5
        labels: {severity: ticket}
        annotations:
          summary: Agents keep reading across phases, or writing past their budgets.
          runbook: docs/runbook.md#an-agent-oversteps-its-memory
