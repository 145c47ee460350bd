"""A program written against the first release, with its public API only. The recorded data needs it unchanged."""
