"""The tutorial works as it is written: its files are saved, its commands are run, and their output is compared."""

import re
import shlex
import shutil
import signal

import pytest

from stepwell.testing import eventually
from tests.cli.dev import Dev
from tests.conftest import BIN, command
from tests.project.pages import blocks

# This environment's programs stand in for the reader's virtual environment.
INSTALLATION = ("mkdir ", "cd ", "python3 -m venv ", "source ", "pip install ")
# These only read, so they can be repeated until the worker has caught up.
QUERIES = ("stepwell list", "stepwell show ")


def comparable(output):
    """Removes the times, the ids and the column widths, which vary between runs."""
    return " ".join(re.sub(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d|\b[0-9a-f]{16}\b", "*", output).split())


class Reader:
    def __init__(self, dev):
        self.dev = dev
        self.line = self.output = ""
        self.has_failed = False

    def save(self, block):
        name, _, marker = block.title.partition(", above ")
        path = self.dev.folder / name
        path.write_text(path.read_text().replace(marker, f"{block.text}\n\n{marker}") if marker else block.text)

    async def run(self, line):
        assert not self.has_failed, f"The page does not show that `{self.line}` fails:\n{self.output}"
        self.line, words = line, shlex.split(line)
        if words[:2] == ["stepwell", "dev"]:
            await self.dev.start(*words[2:])
            self.output = self.dev.output
            return

        address = {"TEMPORAL_ADDRESS": f"127.0.0.1:{self.dev.port}"} if words[0] == "temporal" else {}
        done = await command(*words, cwd=self.dev.folder, timeout=300, **address)
        self.output = done.stdout + done.stderr
        self.has_failed = done.returncode != 0 and not line.startswith(QUERIES)

    async def expect(self, shown):
        async def matches_now():
            await self.run(self.line)
            return comparable(shown) in comparable(self.output)

        if self.line.startswith(QUERIES):
            await eventually(matches_now, what=f"`{self.line}` prints:\n{shown}")
        assert comparable(shown) in comparable(self.output), self.output
        assert self.has_failed == ("failed" in shown), self.output
        self.has_failed = False


@pytest.fixture
def reader(background, tmp_path):
    folder = tmp_path / "leave"
    folder.mkdir()
    yield Reader(Dev(background, BIN / "stepwell", folder))
    shutil.rmtree((folder / ".stepwell" / "postgres").resolve(), ignore_errors=True)


@pytest.mark.slow
@pytest.mark.timeout(900)
async def test_the_tutorial_leads_from_an_empty_folder_to_a_crash_test_that_passes(reader):
    for block in blocks("docs/tutorial.md"):
        if block.language == "sh":
            for line in block.text.splitlines():
                if not line.startswith(INSTALLATION):
                    await reader.run(line)
        elif block.language == "text":
            await reader.expect(block.text)
        else:
            reader.save(block)
    await reader.dev.stop(signal.SIGINT)

    assert (reader.line, "1 passed" in reader.output) == ("pytest", True)
    assert "Traceback" not in reader.dev.output
