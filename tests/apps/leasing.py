"""`Play` with moves for leases that have a limit, and ways to look at their holders and waiters."""

import asyncio
import json
from dataclasses import replace
from datetime import timedelta

from temporalio import workflow

from tests.apps import play

with workflow.unsafe.imports_passed_through():
    from stepwell.testing import eventually


@workflow.defn(name="Play")
class LeasingPlay(play.Play):
    @workflow.run
    async def run(self, script: list) -> list:
        return await super().run(script)

    async def act(self, move):
        match move.split() if isinstance(move, str) else None:
            case ["share", name, limit, *moves]:
                async with self.saga.lease(name, ttl=timedelta(minutes=10), limit=json.loads(limit)):
                    return [await self.act(one.replace("_", " ")) for one in moves]
            case ["drop-background"]:
                self.background.cancel()
                await asyncio.gather(self.background, return_exceptions=True)
                return None
            case ["through-one", name, limit, *moves]:
                lease = self.saga.lease(name, limit=int(limit))

                async def visit(one):
                    async with lease:
                        return await self.act(one.replace("_", " "))

                return [await visit(moves[0]), *await asyncio.gather(*map(visit, moves[1:]))]
        return await super().act(move)


app = replace(play.app, workflows=[LeasingPlay])


def holders(database):
    query = "SELECT saga_id FROM stepwell.leases WHERE expires_at > clock_timestamp() ORDER BY saga_id"
    return [saga_id for (saga_id,) in database.sql(query)]


def waiters(database):
    return [saga_id for (saga_id,) in database.sql("SELECT saga_id FROM stepwell.lease_waiters ORDER BY position")]


async def holding(stage, saga_id, script):
    """Start a saga, and wait until it holds a lease."""
    handle = await stage.start("Play", script, id=saga_id)
    await eventually(lambda: saga_id in holders(stage.database), what=f"{saga_id} holds the lease")
    return handle


async def queued(stage, saga_id, script, **options):
    """Start a saga, and wait until it is in a lease's queue."""
    handle = await stage.start("Play", script, id=saga_id, **options)
    await eventually(lambda: saga_id in waiters(stage.database), what=f"{saga_id} waits for the lease")
    return handle
