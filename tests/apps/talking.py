"""A graph whose model sends its tokens one by one, and stops before its second for as long as a test holds it."""

import asyncio
import os
from datetime import timedelta
from pathlib import Path

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatGenerationChunk

from stepwell import App
from stepwell.graphs import DurableGraph
from tests.apps.ledger import STEPS
from tests.graphs.building import adding, chain

TOKENS = ["Opening-token ", "red\x1b[31m\n[end] ", "closing-token"]


class SlowModel(BaseChatModel):
    _llm_type = "slow"

    def _generate(self, *_, **__):
        raise NotImplementedError

    async def _astream(self, *_, **__):
        for token in TOKENS:
            yield ChatGenerationChunk(message=AIMessageChunk(token))
            while Path(os.environ["TALKING_HOLD"]).exists():
                await asyncio.sleep(0.01)


async def talk(state):
    return {"log": [len((await SlowModel().ainvoke("Say it.")).content)]}


talking = DurableGraph(
    chain(first=adding("a"), talk=talk),
    name="Talk",
    steps=STEPS,
    stream=["updates", "messages"],
    heartbeat_timeout=timedelta(seconds=2),
)
app = App(workflows=[talking.workflow], steps=[talking])
