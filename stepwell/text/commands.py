"""Shell commands that messages suggest, quoted so that they are safe to paste."""

import shlex


def command(*words: object) -> str:
    """Join words into a command for a POSIX shell. Every command that Stepwell suggests is quoted here."""
    return " ".join(_quote(str(word)) for word in words)


def stepwell_command(subcommand: str, argument: str) -> str:
    """Return a command such as `stepwell show ID`."""
    # Without `--` before it, an argument that begins with a dash would be parsed as an option.
    separator = ["--"] if argument.startswith("-") else []
    return command("stepwell", *subcommand.split(), *separator, argument)


def _quote(text: str) -> str:
    """Quote one word. Text with unprintable characters is written as `$'...'`, with hexadecimal escapes."""
    if text.isprintable():
        return shlex.quote(text)
    return f"$'{''.join(map(_escape_character, text))}'"


def _escape_character(character: str) -> str:
    if character.isprintable() and character not in "'\\":
        return character
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="replace"))
