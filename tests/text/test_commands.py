"""A command that a message offers can be pasted into a shell, whatever the id in it."""

import ast
import itertools
import re
import subprocess

import pytest

from stepwell.errors import SagaLost
from stepwell.execution.commit import retired_message
from tests.conftest import ROOT

IDS = ["order 1", "it's", "$(touch x); y", "--help", "tab\there\x1b[31m'\\", "zoë*"]


def words_of(command):
    script = f"stepwell() {{ printf '%s\\0' \"$@\"; }}; {command}"
    return subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout.split("\0")[:-1]


@pytest.mark.parametrize("saga_id", IDS, ids=ascii)
@pytest.mark.parametrize(
    ("verb", "message"),
    [
        ("restore", lambda saga_id: retired_message(saga_id, "archived")),
        ("recover", lambda saga_id: SagaLost(saga_id).message),
    ],
)
def test_the_shell_passes_the_id_on_as_one_argument(saga_id, verb, message):
    [offered] = re.findall(r"`(stepwell .*)`", message(saga_id), re.DOTALL)

    assert words_of(offered) == [verb, *["--"] * saga_id.startswith("-"), saga_id]
    assert offered.isprintable()


def test_no_message_puts_a_value_into_a_command_by_itself():
    open_command = re.compile(r"(?:`|: |  )(?:stepwell|temporal) [a-z][^`.,\n]*$")
    found = []
    for path in (path for folder in ("stepwell", "activities", "workers") for path in ROOT.glob(f"{folder}/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            parts = node.values if isinstance(node, ast.JoinedStr) else []
            for before, value in itertools.pairwise(parts):
                if isinstance(value, ast.FormattedValue) and open_command.search(str(getattr(before, "value", ""))):
                    found.append(f"{path.relative_to(ROOT)}:{node.lineno}")
        if "shlex" in path.read_text() and path != ROOT / "stepwell/text/commands.py":
            found.append(str(path.relative_to(ROOT)))

    assert found == []
