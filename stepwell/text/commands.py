"""Commands that messages offer for pasting into a shell."""

import shlex


def command(*words: object) -> str:
    """A command to paste into a POSIX shell. Every command that Stepwell offers is quoted here."""
    return " ".join(_shell_word(str(word)) for word in words)


def stepwell_command(subcommand: str, argument: str) -> str:
    """Such as `stepwell show ID`. An argument that begins with a dash comes after `--`, or it would be an option."""
    return command("stepwell", *subcommand.split(), *["--"] * argument.startswith("-"), argument)


def _shell_word(text: str) -> str:
    if text.isprintable():
        return shlex.quote(text)
    escaped = (
        c if c.isprintable() and c not in "'\\" else "".join(f"\\x{byte:02x}" for byte in c.encode(errors="replace"))
        for c in text
    )
    return f"$'{''.join(escaped)}'"
