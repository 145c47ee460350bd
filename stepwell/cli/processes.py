"""`stepwell worker --processes N`: the first worker starts the others, and they all stop together."""

import asyncio
import os
import sys
from typing import NoReturn, Self

from stepwell.cli.status import ADDRESS_VARIABLE, offset_port
from stepwell.errors import SetupError


class Siblings:
    """The other worker processes. Each stops when its standard input closes, so none outlives this process."""

    def __init__(self) -> None:
        self._processes: list[asyncio.subprocess.Process] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for process in self._processes:
            await process.wait()

    async def run(self, app_name: str | None, count: int) -> NoReturn:
        """Start `count` workers, and stop them when cancelled.

        If one exits, this raises `SetupError`, so that whatever supervises this process restarts them all.
        """
        arguments = [
            "-P",
            "-m",
            "stepwell",
            "worker",
            "--until-input-closes",
            *(["--app", app_name] if app_name else []),
        ]
        try:
            for number in range(1, count + 1):
                status_address = {ADDRESS_VARIABLE: offset_port(os.environ.get(ADDRESS_VARIABLE, ""), number)}
                self._processes.append(
                    await asyncio.create_subprocess_exec(
                        sys.executable,
                        *arguments,
                        stdin=asyncio.subprocess.PIPE,
                        env=os.environ | status_address,
                        start_new_session=True,  # Ctrl-C must not interrupt a worker that is still starting.
                    )
                )
            if not count:
                await asyncio.Future()
            ended = await next(asyncio.as_completed(map(_wait_for_exit, self._processes)))
            raise SetupError(
                f"The worker process {ended.pid} ended with status {ended.returncode}, so all have stopped."
            )
        finally:
            for process in self._processes:
                assert process.stdin
                process.stdin.close()


async def _wait_for_exit(process: asyncio.subprocess.Process) -> asyncio.subprocess.Process:
    await process.wait()
    return process
