"""For operators: find what is stuck, settle it, and go back in time."""
