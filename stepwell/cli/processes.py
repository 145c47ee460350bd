"""`stepwell worker --processes N`: the first worker starts the others, and they all stop together."""

import asyncio
import os
import signal
import sys
from typing import NoReturn, Self

from stepwell.cli.status import ADDRESS_VARIABLE, offset_port
from stepwell.errors import SetupError


class Siblings:
    """Each stops when its input closes, so none outlives this process, however it ends."""

    def __init__(self) -> None:
        self._processes: list[asyncio.subprocess.Process] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for process in self._processes:
            await process.wait()

    async def run(self, app_name: str | None, count: int) -> NoReturn:
        """Raises if one ends, since whatever restarts this process will restart them all. Cancel it to stop them."""
        words = ["-P", "-m", "stepwell", "worker", "--until-input-closes", *(["--app", app_name] if app_name else [])]
        try:
            for number in range(1, count + 1):
                probes = {ADDRESS_VARIABLE: offset_port(os.environ.get(ADDRESS_VARIABLE, ""), number)}
                self._processes.append(
                    await asyncio.create_subprocess_exec(
                        sys.executable,
                        *words,
                        stdin=asyncio.subprocess.PIPE,
                        env=os.environ | probes,
                        start_new_session=True,  # or Ctrl-C would hit one that is still starting
                    )
                )
            ended = await next(asyncio.as_completed(map(_ended, self._processes))) if count else await asyncio.Future()
            raise SetupError(
                f"The worker process {ended.pid} ended with status {ended.returncode}, so all have stopped."
            )
        finally:
            for process in self._processes:
                assert process.stdin
                process.stdin.close()


async def _ended(process: asyncio.subprocess.Process) -> asyncio.subprocess.Process:
    await process.wait()
    return process


def stop_when_input_closes() -> None:
    loop = asyncio.get_running_loop()

    def stop() -> None:
        loop.remove_reader(sys.stdin)
        signal.raise_signal(signal.SIGTERM)

    loop.add_reader(sys.stdin, stop)
