"""Inspect, recover, fork, audit and archive sagas."""
