"""Retry policies, durations, and throttling of long work."""
