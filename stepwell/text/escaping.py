"""Escaping that makes untrusted text safe for Postgres, logs and terminals."""


def printable(text: str, limit: int = 2000) -> str:
    """Escape NUL, control characters and lone surrogates in `text`, and truncate it to `limit` characters."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text[: limit + 1])
    return text if len(text) <= limit else text[: limit - 1] + "…"
