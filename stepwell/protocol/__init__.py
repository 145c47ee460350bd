"""What workflows and activities exchange: messages, journal keys and serialized values."""
