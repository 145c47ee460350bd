"""Reads the code blocks of a Markdown page, so that a test runs what the reader sees."""

import re
from dataclasses import dataclass

from tests.conftest import ROOT

_FENCE = re.compile(r'^```(\w+)(?: title="([^"]*)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


@dataclass(frozen=True)
class Block:
    language: str
    title: str
    text: str


def blocks(page, language=None):
    found = [Block(*parts) for parts in _FENCE.findall((ROOT / page).read_text())]
    return [block for block in found if language in (None, block.language)]
