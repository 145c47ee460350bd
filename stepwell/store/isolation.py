"""The isolation levels that a step's transaction can have."""

ISOLATION_LEVELS = ("READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE")


def parse_isolation_level(name: str) -> str:
    """Return an isolation level's standard spelling. Raise `ValueError` if a step cannot use it."""
    level = " ".join(name.upper().replace("_", " ").split())
    if level not in ISOLATION_LEVELS:
        raise ValueError(
            f"A step is one transaction, so its isolation level cannot be {name}. Use one of: "
            f"{', '.join(ISOLATION_LEVELS)}."
        )
    return level
