"""Other people's text, made safe for Postgres, logs and terminals."""

import shlex


def printable(text: str, limit: int = 2000) -> str:
    """Escape NUL, control characters and lone surrogates, and cut what is longer than `limit`."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text[: limit + 1])
    return text if len(text) <= limit else text[: limit - 1] + "…"


def command(program: str, *arguments: object, options: str = "") -> str:
    """A command to paste into a shell. `program` and `options` are Stepwell's own words, and `arguments` are quoted.

    An argument is positional, so one that begins with a dash comes after `--`.
    """
    words = list(map(str, arguments))
    quoted = list(map(shell_word, words))
    if any(word.startswith("-") for word in words):
        return " ".join(filter(None, [program, options, "--", *quoted]))
    return " ".join(filter(None, [program, *quoted, options]))


def shell_word(text: str) -> str:
    """One word for a POSIX shell, in printable characters alone."""
    if text.isprintable():
        return shlex.quote(text)
    escaped = (
        c if c.isprintable() and c not in "'\\" else "".join(f"\\x{byte:02x}" for byte in c.encode(errors="replace"))
        for c in text
    )
    return f"$'{''.join(escaped)}'"
