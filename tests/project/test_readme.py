"""The README's example runs, and the examples that a newcomer copies are formatted."""

import subprocess
import sys

import pytest

from tests.apps.shop import stock
from tests.conftest import BIN, ROOT, failure_of, servers_of
from tests.project.pages import blocks


@pytest.mark.slow
async def test_the_readmes_example_fits_on_one_screen_and_works(stepwell_client, background, tmp_path):
    [example] = blocks("README.md", "python")
    servers, database = servers_of(stepwell_client), stepwell_client.database
    stock(database)
    where = f'"{servers["TEMPORAL_ADDRESS"]}", namespace="{servers["TEMPORAL_NAMESPACE"]}"'
    (tmp_path / "pay.py").write_text(example.text.replace('"localhost:7233"', where))
    background(sys.executable, "pay.py", cwd=tmp_path, **servers)

    def pay(payee):
        return stepwell_client.client.execute_workflow("Pay", args=["ada", payee, 5], id=payee, task_queue="pay")

    await pay("poor")
    await pay("poor")
    assert (await failure_of(pay("nobody"))).message == "cannot_pay: nobody"
    assert database.sql("SELECT balance FROM accounts ORDER BY id") == [(995,), (6,)]
    assert len(example.text.splitlines()) <= 40


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/how-to/add-to-fastapi.md"])
def test_the_examples_are_as_ruff_format_would_write_them(page):
    examples = [block.text for block in blocks(page, "python")]
    ruff = [BIN / "ruff", "format", "--stdin-filename", "example.py"]

    assert examples
    assert [subprocess.check_output(ruff, input=example, cwd=ROOT, text=True) for example in examples] == examples
