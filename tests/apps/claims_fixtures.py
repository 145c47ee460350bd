"""For the tests that run the workflow `Claim`."""

import pytest
from temporalio.client import WorkflowUpdateFailedError

from stepwell.ops import deciding
from tests.apps.claims import app
from tests.apps.claims_policy import POLICY


@pytest.fixture
def stepwell_app(configured):
    yield app
    POLICY.__init__()


@pytest.fixture
def no_wait(monkeypatch):
    """For a test in which no workflow is there to validate a value."""
    monkeypatch.setattr(deciding, "VALIDATION_WAIT_SECONDS", 0)


async def claim(stage, saga_id="test", **terms):
    """Start a claim, and return its handle and its approval's id."""
    handle = await stage.start("Claim", terms, id=saga_id)
    return handle, (await stage.waiting(saga_id))["payout"]


async def approve(handle, by=None, **fields):
    return await handle.execute_update("decide", {"approved": True, "by": by, **fields})


async def refusal(handle, by=None, **fields):
    with pytest.raises(WorkflowUpdateFailedError) as caught:
        await approve(handle, by, **fields)
    return caught.value.cause.message


def outcome(stage, saga_id="test"):
    return stage.database.value("SELECT outcome FROM stepwell.approvals WHERE saga_id = %s", saga_id)


def count_of(stage, kind):
    return stage.database.value("SELECT count(*) FROM stepwell.journal WHERE kind = %s", kind)
