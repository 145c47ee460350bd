"""What users declare: steps, effects, handlers and events, the transaction that they are given, and the registry."""
