"""Stop a long-running command cleanly."""

import asyncio
import signal
import sys
from collections.abc import Awaitable

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


async def until_told_to_stop(work: Awaitable[None]) -> None:
    """Run `work` until the first stop signal, then cancel it and wait for its cleanup. Later signals are ignored."""
    task = asyncio.ensure_future(work)
    for stop_signal in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(stop_signal, lambda: task.cancelling() or task.cancel())
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


def stop_when_input_closes() -> None:
    """Send this process SIGTERM when its standard input closes, as it does when the parent worker exits."""
    loop = asyncio.get_running_loop()

    def stop() -> None:
        loop.remove_reader(sys.stdin)
        signal.raise_signal(signal.SIGTERM)

    loop.add_reader(sys.stdin, stop)
