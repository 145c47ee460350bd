"""Retry policies, lengths of time, and pauses in long work."""
