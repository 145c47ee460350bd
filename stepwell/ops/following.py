"""Follow a saga's stream until the saga ends. `Operations.stream`, `stepwell follow` and the API all use this."""

import asyncio
import json
import time
from collections.abc import AsyncGenerator, Callable
from datetime import timedelta
from functools import partial
from typing import TypeVar

from sqlalchemy import Connection
from temporalio.client import Client, WorkflowFailureError
from temporalio.service import RPCError

from stepwell.errors import Forgotten, NotFound, SetupError
from stepwell.execution.commit import WORKFLOW_ENDED
from stepwell.execution.transactions import run_transaction
from stepwell.execution.workflow_status import workflow_status
from stepwell.ops.history import no_such_saga, storable_id
from stepwell.ops.namespace import require_namespace
from stepwell.store import streams
from stepwell.store.database import Database
from stepwell.store.errors import describe, is_worth_waiting_for
from stepwell.store.streams import Chunk, StreamPage
from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable
from stepwell.timing.retry import DATABASE_OUTAGE, STREAM_POLL, retry

Result = TypeVar("Result")

DEFAULT_WAIT = timedelta(seconds=10)

_OUTAGE_SECONDS = 30
_POLLS_BEFORE_ASKING = 5
_WORKFLOW_CHECK_SECONDS = 3
_TEMPORAL_TIMEOUT_SECONDS = 2


class Follower:
    """Reads one saga's stream in order. It polls, because NOTIFY would need a connection for each follower.

    Args:
        wait: How long to wait for a saga that neither the database nor Temporal knows.
        client: Is asked about the workflow while the stream is quiet. Without one, a workflow that has ended before
            its saga is noticed only once a sweep has marked it.

    Attributes:
        position: The position of the last chunk that was read.
        status: The saga's status at the last poll, or `None` if it has not begun.
        has_ended: Whether the saga has ended, and all of its chunks have been read.
    """

    def __init__(
        self, database: Database, saga_id: str, after: int, wait: timedelta, client: Client | None = None
    ) -> None:
        if type(after) is not int or after < 0:
            raise SetupError(f"`after` must be a chunk's position, or 0 for the start, and not {after!r}.")
        self.position, self.has_ended = after, False
        self.status: str | None = None
        self._database, self._saga_id, self._client = database, storable_id(saga_id), client
        self._name = printable(saga_id)
        self._wait_until = time.monotonic() + wait.total_seconds()
        self._has_read = self._has_checked_namespace = False
        self._workflow: str | None = None
        """What Temporal last said of the workflow, if it answered."""
        self._asked_at: float | None = None

    async def polls(self) -> AsyncGenerator[list[Chunk], None]:
        """Yield the new chunks after each poll, even if there are none, until the saga has ended.

        Raises:
            SetupError: The rest of the stream cannot be read, or will not come.
        """
        quiet_polls = 0
        while True:
            page = await self._read()
            self._require_readable(page)
            chunks = _with_gaps_marked(page, self.position)
            self.position = chunks[-1].position if chunks else self.position
            status = None if page.status == "mirrored" else page.status
            if (chunks or status != self.status) and self._workflow != "running":
                # The workflow may have been started since Temporal was asked.
                self._workflow, self._asked_at = None, None
            self.status = status
            is_caught_up = self.position == page.length
            self.has_ended = is_caught_up and page.status in ("completed", "undone", "dismissed")
            if not (chunks or self.has_ended):
                await self._require_more_to_come(page)
            yield chunks
            if self.has_ended:
                return
            if is_caught_up:
                quiet_polls = 1 if chunks else quiet_polls + 1
                if quiet_polls > _POLLS_BEFORE_ASKING or not status:
                    await self._check_workflow()
                await asyncio.sleep(STREAM_POLL.delay(quiet_polls))

    async def _read(self) -> StreamPage:
        try:
            page = await self._run(partial(streams.read_page, saga_id=self._saga_id, after=self.position))
        except Forgotten:
            raise self._retired("forgotten") from None
        self._has_read = True
        return page

    async def _run(self, work: Callable[[Connection], Result]) -> Result:
        return await retry(
            # A client that disconnects must not cut a query short, which would cost the pool its connection.
            lambda: asyncio.shield(run_transaction(self._database, work)),
            DATABASE_OUTAGE,
            when=lambda error: self._has_read and is_worth_waiting_for(error),
            within=_OUTAGE_SECONDS,
        )

    def _require_readable(self, page: StreamPage) -> None:
        if page.retired:
            raise self._retired(page.retired)
        if self.position > page.length:
            if page.status is None:
                raise no_such_saga(self._saga_id)
            raise SetupError(
                f"The stream of {self._name} has {page.length} chunks, so there is no position {self.position}. If a "
                "failover has lost some, follow it from the start."
            )

    def _retired(self, how: str) -> SetupError:
        return SetupError(f"{self._name} has finished, and has been {how}. Its stream is not kept.")

    async def _require_more_to_come(self, page: StreamPage) -> None:
        """Raise if nothing is at work on the saga. Temporal was asked before the page was read, so none is missed."""
        workflow = self._workflow
        if workflow == "running" or (self._client and self._asked_at is None):
            return
        if self.status:
            if workflow or WORKFLOW_ENDED in page.attention:
                advice = f"See `{stepwell_command('recover', self._name)}`, and then follow it after {self.position}."
                raise SetupError(f"The workflow {self._name} has ended before its saga did. {advice}")
        elif workflow not in (None, "gone"):
            raise SetupError(f"The workflow {self._name} has ended before it began a saga: {await self._ending()}")
        elif time.monotonic() >= self._wait_until:
            if workflow:
                raise no_such_saga(self._saga_id)
            raise NotFound(
                f"There is no saga {self._name}. If the id is right, its workflow has failed before its first "
                "commit, or no worker has taken it yet."
            )

    async def _check_workflow(self) -> None:
        is_recent = self._asked_at is not None and time.monotonic() - self._asked_at < _WORKFLOW_CHECK_SECONDS
        # A workflow that was not there at the last check may be about to start, so it is looked for at each poll.
        if not self._client or (is_recent and self._workflow != "gone"):
            return
        try:
            async with asyncio.timeout(_TEMPORAL_TIMEOUT_SECONDS):
                if not self._has_checked_namespace:
                    await require_namespace(self._run, self._client)
                    self._has_checked_namespace = True
                self._workflow = await workflow_status(self._client, self._saga_id)
        except (RPCError, TimeoutError):
            # The stream needs only the database, so the last answer stands, unless it could end the stream.
            self._workflow = "running" if self._workflow == "running" else None
        self._asked_at = time.monotonic()

    async def _ending(self) -> str:
        assert self._client
        try:
            await self._client.get_workflow_handle(self._saga_id).result()
        except WorkflowFailureError as failure:
            return describe(failure.cause)
        except RPCError:
            return f"its status is {self._workflow}."
        return "it completed, and has no stream."


def _with_gaps_marked(page: StreamPage, after: int) -> list[Chunk]:
    """Return a page's chunks, with a `pruned` chunk in the place of each stretch that has been deleted."""

    def gap_up_to(last: int) -> list[Chunk]:
        return [Chunk(last, "", "pruned", {"first": after + 1}, [])] if last > after else []

    chunks = []
    for chunk in page.chunks:
        chunks += [*gap_up_to(chunk.position - 1), chunk]
        after = chunk.position
    return chunks or gap_up_to(page.length)


def chunk_as_json(chunk: Chunk) -> str:
    """Return a chunk as one line of ASCII JSON."""
    return json.dumps(vars(chunk), separators=(",", ":"))
