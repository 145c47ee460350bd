"""A terminal client for `chat.py`, which prints each reply as it comes. It also stands in for the staff who approve.

Give it the database that `stepwell dev` prints, and the customer's name:

DATABASE_URL=postgresql://... python -m examples.chat_client ada
"""

import asyncio
import os
import sys
from contextlib import aclosing, suppress
from dataclasses import dataclass
from uuid import uuid4

from temporalio.client import Client, WithStartWorkflowOperation, WorkflowUpdateFailedError, WorkflowUpdateStage
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.envconfig import ClientConfig

from examples.chat import Chat, app
from stepwell import Chunk, Operations, SetupError


@dataclass
class Terminal:
    client: Client
    customer: str
    position: int = 0
    """How much of the saga's stream has been read."""
    shown: str = ""
    """The text so far of the reply that is coming."""

    @property
    def saga_id(self) -> str:
        return f"chat-{self.customer}"

    async def say(self, message: str) -> None:
        start: WithStartWorkflowOperation[Chat, None] = WithStartWorkflowOperation(
            Chat.run,
            self.customer,
            id=self.saga_id,
            task_queue=app.task_queue,
            id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
        )
        update = await self.client.start_update_with_start_workflow(
            Chat.say,
            message,
            id=uuid4().hex,
            start_workflow_operation=start,
            wait_for_stage=WorkflowUpdateStage.ACCEPTED,
        )
        following = asyncio.create_task(self.follow(update.id))
        try:
            await update.result()
            await following
        except WorkflowUpdateFailedError as error:
            following.cancel()
            write(f"\n(That failed, and what it did is undone: {error.cause})\n")

    async def follow(self, update_id: str) -> None:
        async with aclosing(Operations(self.client).stream(self.saga_id, self.position)) as chunks:
            async for chunk in chunks:
                self.position = chunk.position
                # A run's key begins with the key of the scope around it.
                if chunk.run.startswith(update_id):
                    if chunk.type == "end":
                        return
                    await self.show(chunk)

    async def show(self, chunk: Chunk) -> None:
        if chunk.type == "text":
            self.shown += chunk.data["text"]
            write(chunk.data["text"])
        elif chunk.type == "reply":
            whole, shown, self.shown = chunk.data["text"], self.shown, ""
            write((whole.removeprefix(shown) if whole.startswith(shown) else f"\n{whole}") + "\n" * bool(whole))
        elif chunk.type == "retry":
            self.shown = ""
            write("\n(Disregard that.)\n")
        elif chunk.type == "pause":
            for _ in chunk.data["approvals"]:
                # The pause is on the stream a moment before its approval is open.
                while not await self.decide():
                    await asyncio.sleep(0.1)

    async def decide(self) -> bool:
        """Decide one approval, and return whether any was open."""
        operations = Operations(self.client)
        if not (waiting := [one for one in (await operations.story(self.saga_id)).approvals if not one.outcome]):
            return False
        write(f"Staff: approve {waiting[0].subject}?\n")
        answer = (await read("Type yes, no, or another amount: ") or "no").strip().lower()
        edit = {"amount": int(answer)} if answer.isdecimal() else None
        is_approved = bool(edit) or answer in ("y", "yes")
        await operations.decide(self.saga_id, waiting[0].id, approved=is_approved, by="terminal", value=edit)
        return True


def write(text: str) -> None:
    """Print a model's text, without the control characters by which it could command the terminal."""
    sys.stdout.write("".join(one for one in text if one.isprintable() or one == "\n"))
    sys.stdout.flush()


async def read(prompt: str) -> str | None:
    try:
        return await asyncio.to_thread(input, prompt)
    except EOFError:
        return None


async def main(customer: str) -> None:
    settings = {"target_host": "localhost:7233", **ClientConfig.load_client_connect_config()}
    client = await Client.connect(**settings, plugins=[app.plugin(os.environ["DATABASE_URL"])])  # type: ignore[arg-type]
    terminal = Terminal(client, customer)
    # An earlier message may still wait for the staff. A conversation that has not begun has no saga to ask.
    with suppress(SetupError):
        while await terminal.decide():
            pass
    while (message := await read("> ")) is not None:
        if message.strip():
            await terminal.say(message)


if __name__ == "__main__":
    if len(sys.argv) != 2 or "DATABASE_URL" not in os.environ:
        sys.exit(__doc__)
    asyncio.run(main(sys.argv[1]))
