"""What workflows and activities say to each other: messages, journal keys, and how values are serialized."""
