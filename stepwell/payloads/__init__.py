"""How users' values are kept: encrypted, in object storage, or as they are."""
