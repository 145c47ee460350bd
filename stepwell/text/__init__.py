"""Text that is safe to store, print and paste."""
