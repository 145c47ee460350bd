"""A wrong call fails the type checker."""

import re

import pytest

from tests.conftest import ROOT, command

PROGRAM = """
from typing import assert_type

from stepwell import Attempt, Saga, SyncTransaction, Transaction, effect, step


@step
async def charge(tx: Transaction, account: str, cents: int) -> bool:
    return True


@step(point_of_no_return=True)
def ship(tx: SyncTransaction) -> str:
    return ""


@charge.undo
async def refund(tx: Transaction, account: str, cents: int, charged: bool) -> None: ...


@charge.undo  # wrong
async def misread(tx: Transaction, account: str, cents: int, charged: str) -> None: ...


@effect
async def pay(attempt: Attempt, cents: int) -> str:
    return ""


@pay.undo
def pay_back(attempt: Attempt, cents: int, paid: str) -> int:
    return 0


@pay_back.verify
async def find(attempt: Attempt, cents: int, paid: str) -> int:
    return 0


@pay.verify  # wrong
async def misfind(attempt: Attempt, cents: str) -> str:
    return ""


async def run(saga: Saga) -> None:
    assert_type(await saga.run(pay, 1), str)
    await saga.run(pay, "1")  # wrong
    assert_type(await saga.run(charge, "a", 1, key="k"), bool)
    assert_type(await saga.run(ship), str)
    await saga.run(charge, "a", "1")  # wrong
    await saga.run(charge, "a")  # wrong
    await saga.run(ship, 1)  # wrong
"""


@pytest.mark.slow
async def test_mypy_finds_each_wrong_call_and_nothing_else(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    checked = await command("mypy", tmp_path / "program.py", cwd=ROOT)

    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(number) for number in re.findall(r"program.py:(\d+): error", checked.stdout)} == wrong, checked.stdout
