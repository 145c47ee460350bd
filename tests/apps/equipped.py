"""An app whose resources are context managers that write down when they are opened and closed."""

import os
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from temporalio import workflow

from stepwell import App, Event, Saga, Transaction, handler, step

LOG = []


def note(line):
    LOG.append(line)
    if path := os.environ.get("RESOURCE_LOG"):
        with Path(path).open("a") as log:
            log.write(f"{line}\n")


class Recording:
    def __init__(self, name, fails=None):
        self.name, self.fails, self.closed = name, fails, False

    def record(self, action):
        if action == self.fails:
            raise ConnectionError(f"{self.name} is unreachable")
        self.closed = action == "close"
        note(f"{action} {self.name}")
        return self


class Sync(Recording):
    def __enter__(self):
        return self.record("open")

    def __exit__(self, *_):
        self.record("close")


class Async(Recording):
    async def __aenter__(self):
        return self.record("open")

    async def __aexit__(self, *_):
        self.record("close")


class Link(Recording):
    pass


@asynccontextmanager
async def link(name="link"):
    opened = Link(name, os.environ.get("LINK_FAILS")).record("open")
    yield opened
    opened.record("close")


class Used(Event):
    pass


@step
async def use_link(tx: Transaction) -> bool:
    tx.emit(Used())
    return not tx.resource(Link).closed


@handler
async def on_used(tx: Transaction, event: Used) -> None:
    note(f"handled with {'a closed' if tx.resource(Link).closed else 'an open'} link")


@workflow.defn(sandboxed=False)
class UseLink:
    @workflow.run
    async def run(self) -> bool:
        async with Saga(None) as saga:
            return await saga.run(use_link)


OWNER = ExitStack()
app = App(
    task_queue="equipped",
    workflows=[UseLink],
    steps=[use_link],
    handlers=[on_used],
    resources=[link(), OWNER.enter_context(Sync("owned"))],
)
