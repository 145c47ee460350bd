"""Effects on an outside world that lives in the test's own process, and misbehaves as it is told."""

import asyncio
import inspect
import threading
import time
from collections import defaultdict
from datetime import timedelta

from stepwell import Attempt, NotDone, Transaction, effect
from tests.apps.ledger import write

TIMING = {"timeout": timedelta(seconds=2), "settling": timedelta(seconds=0.5)}


class World:
    def __init__(self):
        self.done = {}
        self.log = []
        """Each thing that really happened."""
        self.requests = []
        """Each request, with its key and its time."""
        self.scripts = defaultdict(list)
        """For a line, what its next requests meet: an exception, `Lost`, `Late`, or a function to call."""
        self.verify_error = None

    async def request(self, attempt, line, *, remembers_keys):
        self.requests.append((line, attempt.key, time.monotonic()))
        fate = self.scripts[line].pop(0) if self.scripts[line] else None
        if isinstance(fate, Exception):
            raise fate
        if isinstance(fate, Late):
            threading.Timer(attempt.seconds_left + fate.seconds, self.land, [attempt.key, line]).start()
            await asyncio.Future()
        if inspect.isroutine(fate):
            await fate()
        if not (remembers_keys and attempt.key in self.done):
            self.land(attempt.key, line)
        if fate is Lost:
            raise ConnectionResetError("the reply was lost")
        return self.done[attempt.key]

    def land(self, key, line):
        self.log.append(line)
        self.done[key] = f"receipt {len(self.log)}"

    def find(self, attempt):
        if self.verify_error:
            raise self.verify_error
        if attempt.key not in self.done:
            raise NotDone
        return self.done[attempt.key]

    def sent(self, line):
        return [(key, at) for sent, key, at in self.requests if sent == line]


class Lost:
    """It happens, and the reply is lost."""


class Late:
    """It happens this long after the attempt's deadline."""

    def __init__(self, seconds):
        self.seconds = seconds


WORLD = World()


@effect(key_lifetime=timedelta(days=1), **TIMING)
async def pay(attempt: Attempt, what: str) -> str:
    """To a provider that remembers keys, and cannot be asked."""
    return await attempt.resource(World).request(attempt, f"pay {what}", remembers_keys=True)


@pay.undo
async def repay(attempt: Attempt, what: str, receipt: str) -> None:
    await attempt.resource(World).request(attempt, f"repay {what}", remembers_keys=True)


@pay.after
async def book(tx: Transaction, what: str, receipt: str) -> None:
    await write(tx, f"paid {what}")


@effect(**TIMING)
async def pay_blind(attempt: Attempt, what: str) -> str:
    """To a provider that ignores keys, and can be asked."""
    return await attempt.resource(World).request(attempt, f"pay {what}", remembers_keys=False)


@pay_blind.verify
async def find(attempt: Attempt, what: str) -> str:
    return attempt.resource(World).find(attempt)


@pay_blind.undo
async def repay_blind(attempt: Attempt, what: str, receipt: str) -> str:
    return await attempt.resource(World).request(attempt, f"repay {what}", remembers_keys=False)


@repay_blind.verify
async def find_repayment(attempt: Attempt, what: str, receipt: str) -> str:
    return attempt.resource(World).find(attempt)


pay_blind.after(book)


@effect(irreversible=True, **TIMING)
async def mail(attempt: Attempt, what: str) -> str:
    """To a provider that ignores keys, and cannot be asked."""
    return await attempt.resource(World).request(attempt, f"mail {what}", remembers_keys=False)


mail.after(book)


@effect(point_of_no_return=True, key_lifetime=timedelta(days=1), **TIMING)
async def wire(attempt: Attempt, what: str) -> str:
    return await attempt.resource(World).request(attempt, f"wire {what}", remembers_keys=True)


EFFECTS = [pay, pay_blind, mail, wire]
