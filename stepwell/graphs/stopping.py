"""Stop an attempt of a graph from outside its nodes, which could catch an exception and go on."""

import asyncio
from typing import Literal, NoReturn

from stepwell.errors import Cause

Reason = Cause | BaseException | Literal["waiting"]
"""A cause fails the run. An exception fails only the attempt. `waiting` means that effects hold up every task."""


class StopSignal:
    """The first reason to stop an attempt. Once there is one, the graph saves nothing more and begins no call."""

    def __init__(self) -> None:
        self.reason: asyncio.Future[Reason] = asyncio.get_running_loop().create_future()

    @property
    def is_set(self) -> bool:
        return self.reason.done()

    def set(self, reason: Reason) -> None:
        """Stop the attempt, unless it has been stopped."""
        if not self.is_set:
            self.reason.set_result(reason)

    def check(self) -> None:
        """Cancel the caller if the attempt has been stopped."""
        if self.is_set:
            raise asyncio.CancelledError

    def abort(self, reason: Reason) -> NoReturn:
        """Stop the attempt, and cancel the caller."""
        self.set(reason)
        raise asyncio.CancelledError
