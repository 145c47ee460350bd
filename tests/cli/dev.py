"""`stepwell dev` on ports of its own."""

import asyncio
import re
import subprocess

import psutil

from stepwell.local.process import free_port
from stepwell.testing import eventually

# Without the virtual environment, and without the servers that CI puts on the PATH.
PLAIN_PATH = "/usr/bin:/bin"


class Dev:
    def __init__(self, background, program, folder):
        self._background, self._program, self.folder = background, program, folder
        self.port, self.ui_port = free_port(), free_port()

    def launch(self, *flags, **environment):
        ports = ["--port", self.port, "--ui-port", self.ui_port]
        self.process = self._background(
            self._program, "dev", *ports, *flags, cwd=self.folder, PATH=PLAIN_PATH, **environment
        )

    async def start(self, *flags, **environment):
        self.launch(*flags, **environment)
        await eventually(lambda: "Ready." in self.output or self.process.poll() is not None, within=120)
        assert "Ready." in self.output, self.output
        self.servers = psutil.Process(self.process.pid).children(recursive=True)

    @property
    def output(self):
        return self.process.log.read_text()

    async def type(self, line):
        """As in a second terminal, which has no virtual environment and no settings."""
        options = {"cwd": self.folder, "env": {"PATH": PLAIN_PATH, "HOME": str(self.folder)}, "text": True}
        done = await asyncio.to_thread(subprocess.run, line, shell=True, capture_output=True, timeout=60, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def printed(self, verb):
        return re.search(rf"^  (\S+ (workflow )?{verb} .*)$", self.output, re.MULTILINE)[1]

    async def statuses(self):
        lines = (await self.type(f"{self._program} list")).splitlines()[1:]
        return {line.split()[0]: line.split()[2] for line in lines}

    async def reaches(self, statuses):
        async def matches():
            return statuses.items() <= (await self.statuses()).items()

        await eventually(matches, what=str(statuses))

    async def stop(self, how):
        self.process.send_signal(how)
        await eventually(lambda: self.process.poll() is not None)

    def left_running(self):
        return [one for one in self.servers if one.is_running() and one.status() != psutil.STATUS_ZOMBIE]
