"""What runs inside workflows: deterministic, with no I/O."""
