"""Print a stream's chunks for people: tokens as running text, and any other chunk on a line of its own."""

import typer

from stepwell.protocol.values import Json, as_text
from stepwell.store.streams import Chunk
from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable

_LONGEST_VALUE = 300


class ChunkPrinter:
    """Prints one saga's chunks, with their control characters escaped."""

    def __init__(self, saga_id: str) -> None:
        self._saga_id = saga_id
        self._message: tuple[object, ...] | None = None
        """Identifies the message whose tokens are on the unfinished line."""
        self._text = ""
        """For an agent's reply, the text on that line."""

    def print(self, chunk: Chunk) -> None:
        """Print a chunk. A token goes on the line of its message."""
        match chunk.type, chunk.data:
            case "messages", [{"content": content} as message, dict(metadata)]:
                self._print_token(chunk, _text_in(content), message.get("id"), metadata.get("langgraph_node"))
            case "text", {"turn": turn, "text": str(text)}:
                self._print_token(chunk, text, turn, f"turn {turn}")
                self._text += text
            case "reply", {"turn": turn, "text": str(text)}:
                # The text may have come in part only, as to a follower that began late.
                if not text.startswith(self._text) or self._message != (chunk.run, [], f"turn {turn}", turn):
                    self.end_line()
                self._print_token(chunk, text.removeprefix(self._text), turn, f"turn {turn}")
                self.end_line()
            case _:
                for line in self._lines_for(chunk):
                    self.end_line()
                    typer.echo(printable(line))

    def end_line(self) -> None:
        """End the line of tokens, if one is unfinished."""
        if self._message:
            self._message, self._text = None, ""
            typer.echo()

    def _print_token(self, chunk: Chunk, text: str, message_id: Json, node: Json) -> None:
        if not text:
            return
        message = (chunk.run, chunk.namespace, node, message_id)
        if message != self._message:
            self.end_line()
            self._message = message
            typer.echo(printable(f"{_path(chunk, node or 'message')}: "), nl=False)
        # Further lines are indented, so that a model's text cannot pass for a line of this command.
        lines = (printable(line, limit=len(line) * 10 + 1) for line in text.split("\n"))
        typer.echo("\n    ".join(lines), nl=False)

    def _lines_for(self, chunk: Chunk) -> list[str]:
        match chunk.type, chunk.data:
            case "updates", dict(updates):
                nodes = {node: update for node, update in updates.items() if node != "__metadata__"}
                label = "update again" if updates.get("__metadata__") == {"cached": True} else "update"
                return [f"[{label}] {_path(chunk, node)}: {_short(update)}" for node, update in nodes.items()]
            case "retry", {"turn": turn}:
                return [f"[retry] The text of turn {turn} is void."]
            case "retry", _:
                return ["[retry] The run goes on from its last save. Whatever had not finished begins again."]
            case "pause", {"approvals": approvals, "effects": effects}:
                return [
                    *(f"[pause] For approval of {one['name']}: {_short(one['about'])}" for one in approvals),
                    *(f"[pause] For the outcome of {key}" for key in effects),
                    f"[pause] See `{stepwell_command('show', self._saga_id)}`.",
                ]
            case "error", {"reason": reason, "detail": detail}:
                return [f"[error] {reason}: {detail}".removesuffix(": ")]
            case "undo", {"reason": reason}:
                return [f"[undo] The run is undone: {reason}"]
            case "pruned", {"first": first}:
                return [f"[pruned] The chunks {first} to {chunk.position} are no longer kept."]
        where = f"{_path(chunk)}: " if chunk.namespace else ""
        return [f"[{chunk.type}] {where}{_short(chunk.data)}"]


def _text_in(content: Json) -> str:
    """Return a message's text. Some providers send it as a list of blocks, among which are calls of tools."""
    if isinstance(content, list):
        blocks = (block.get("text") if isinstance(block, dict) else block for block in content)
        return "".join(text for text in blocks if isinstance(text, str))
    return content if isinstance(content, str) else ""


def _path(chunk: Chunk, *node: object) -> str:
    return " > ".join([*(part.partition(":")[0] for part in chunk.namespace), *map(str, node)])


def _short(value: Json) -> str:
    return printable(as_text(value), _LONGEST_VALUE)
