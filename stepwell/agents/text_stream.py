"""Pass the text of a model's reply to the saga's stream, while the reply is still coming."""

import asyncio
from dataclasses import dataclass, field
from functools import partial

from pydantic_ai.messages import ModelResponseStreamEvent, PartDeltaEvent, PartStartEvent, TextPart, TextPartDelta

from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import logger, run_transaction
from stepwell.store import streams
from stepwell.store.errors import describe
from stepwell.store.streams import NewChunk

# Tokens that come within this time share one commit.
_INTERVAL_SECONDS = 0.05


@dataclass
class TextStream:
    """The text of one attempt at a request. Once there is a later attempt, the database takes no more of it."""

    caller: CallingWorkflow
    run: str
    turn: int
    effect_key: str
    attempt: int
    _pending: list[str] = field(default_factory=list)
    _writing: asyncio.Task[None] | None = None
    _has_failed: bool = False

    async def begin(self) -> None:
        """Tell followers to discard the text of any earlier attempt."""
        if self.attempt > 1:
            await self._append("retry", {})

    def add(self, event: ModelResponseStreamEvent) -> None:
        """Write the event's text in a moment, if it has any."""
        if isinstance(event, PartStartEvent) and isinstance(event.part, TextPart):
            self._pending.append(event.part.content)
        elif isinstance(event, PartDeltaEvent) and isinstance(event.delta, TextPartDelta):
            self._pending.append(event.delta.content_delta)
        if self._pending and (self._writing is None or self._writing.done()):
            self._writing = asyncio.create_task(self._write())

    async def finish(self) -> None:
        """Wait until all the text has been written."""
        if self._writing:
            await self._writing

    async def _write(self) -> None:
        while self._pending:
            text, self._pending = "".join(self._pending), []
            if text:
                await self._append("text", {"text": text})
                await asyncio.sleep(_INTERVAL_SECONDS)

    async def _append(self, kind: str, data: dict[str, str]) -> None:
        if self._has_failed:
            return
        append = partial(
            streams.append_for_attempt,
            saga_id=self.caller.saga_id,
            effect_key=self.effect_key,
            attempt=self.attempt,
            chunk=NewChunk(self.run, kind, {"turn": self.turn, **data}),
        )
        try:
            await run_transaction(self.caller.database, append)
        except Exception as error:
            # Going on could leave a gap in the text, or a repeat. The chunk `reply` has all of it.
            self._has_failed = True
            logger.warning("The rest of this reply is not streamed: %s", describe(error))
