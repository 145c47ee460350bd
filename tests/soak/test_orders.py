"""Minutes of orders under random faults, and then an audit of the books. `make soak` prints its figures."""

import asyncio
import base64
import os
import random
import signal
import statistics
import time
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial

import pytest
from temporalio.client import Client

from stepwell.testing import Harness, eventually
from stepwell.testing.servers import running_temporal
from tests.faults.postgres import by_way_of, crash
from tests.faults.proxy import Proxy
from tests.faults.replication import ReplicatedPostgres
from tests.soak.traffic import all_are_listed, audit, follow_runbook, open_shop, outcome_of, place, plan
from workers.main import app

ORDERS = int(os.environ.get("SOAK_ORDERS", 5000))
SEED = int(os.environ.get("SOAK_SEED", 1))
FAULTS = ORDERS // 48
IN_FLIGHT = 48


class Saboteur:
    def __init__(self, shop, postgres, temporal, proxies, spawn, rng, orders):
        self.shop, self.postgres, self.temporal, self.proxies, self.rng = shop, postgres, temporal, proxies, rng
        url = by_way_of(postgres.primary.url("shop"), proxies[0].port)
        address = f"127.0.0.1:{proxies[1].port}"
        self.spawn = lambda: spawn(shop, database_url=url, address=address, relay=False)
        self.workers = [self.spawn(), self.spawn()]
        self.struck = Counter()
        self.kills = []
        self.orders, self.finished, self.recovered = orders, [], set()

    async def strike(self):
        faults = {self.kill_a_worker: 10, self.freeze_a_worker: 2, self.crash_postgres: 2, self.cut_postgres: 2}
        faults |= {self.lose_acknowledgements: 2, self.cut_temporal: 1, self.restart_temporal: 1, self.fail_over: 1}
        [fault] = self.rng.choices(list(faults), list(faults.values()))
        self.struck[fault.__name__] += 1
        await fault()

    async def kill_a_worker(self):
        victim = self.workers.pop(self.rng.randrange(2))
        victim.kill()
        killed_at = self.shop.database.value("SELECT clock_timestamp()")
        # The orders that it was in the middle of.
        ids = {point.rpartition(" in ")[2] for point in victim.trail()[-200:]}
        query = "SELECT id, seq FROM stepwell.saga_summaries JOIN stepwell.sagas USING (id) WHERE id = ANY(%s)"
        rows = self.shop.database.sql(query + " AND saga_summaries.status IN ('running', 'undoing')", list(ids))
        self.kills += [(saga_id, seq, killed_at) for saga_id, seq in rows]
        self.workers.append(self.spawn())

    async def freeze_a_worker(self):
        victim = self.rng.choice(self.workers)
        os.kill(victim.pid, signal.SIGSTOP)
        await asyncio.sleep(self.rng.choice([1, 3, 12]))
        os.kill(victim.pid, signal.SIGCONT)

    async def crash_postgres(self):
        await crash(self.postgres.primary)

    async def fail_over(self):
        """To a replica that lacks the last commits. The workers' address then leads to it, as a managed one would."""
        await self.postgres.stop_replication()
        query = "SELECT count(*) FROM stepwell.journal"
        kept = self.shop.database.value(query)

        def has_enough_to_lose():
            self.replace_the_dead()
            return self.shop.database.value(query) > kept + 30 or len(self.finished) == len(self.orders)

        await eventually(has_enough_to_lose, within=180)
        await self.postgres.promote()
        self.proxies[0].target_port = self.postgres.primary.port
        await self.postgres.rebuild_standby()
        self.recovered |= await follow_runbook(self.shop.client, self.orders)

    async def cut_postgres(self):
        await self._cut(self.proxies[0])

    async def cut_temporal(self):
        await self._cut(self.proxies[1])

    async def lose_acknowledgements(self):
        self.proxies[0].lose_acknowledgements += 5

    async def restart_temporal(self):
        self.temporal.process.stop(signal.SIGKILL)
        self.temporal.start()

    async def _cut(self, proxy):
        self.rng.choice([proxy.cut, proxy.go_silent])()
        await asyncio.sleep(self.rng.uniform(0.5, 3))
        proxy.restore()

    def replace_the_dead(self):
        """A worker that starts while Temporal is away exits, and its supervisor starts another."""
        self.workers = [worker if worker.exit_code is None else self.spawn() for worker in self.workers]

    def seconds_to_move_again(self):
        query = "SELECT extract(epoch FROM at - %s)::float FROM stepwell.journal WHERE saga_id = %s AND seq = %s"
        return [self.shop.database.value(query, at, saga_id, seq + 1) for saga_id, seq, at in self.kills]


@pytest.mark.soak
@pytest.mark.parametrize("encrypted", [False, True], ids=["clear", "encrypted"])
async def test_the_books_are_right_after_thousands_of_orders_under_faults(spawn, monkeypatch, encrypted):
    if encrypted:
        monkeypatch.setenv("STEPWELL_MASTER_KEYS", base64.b64encode(os.urandom(32)).decode())
    rng = random.Random(SEED)
    orders = [plan(number, rng) for number in range(ORDERS)]
    async with AsyncExitStack() as stack:
        postgres = await stack.enter_async_context(ReplicatedPostgres(fsync="on"))
        temporal = stack.enter_context(running_temporal())
        proxies = [stack.enter_context(Proxy(server.port)) for server in (postgres.primary, temporal)]
        database = postgres.create_database("shop", app)
        open_shop(database)
        plugin = app.plugin(database.url)
        client = await Client.connect(temporal.address, plugins=[plugin])
        saboteur = Saboteur(Harness(app, database, client), postgres, temporal, proxies, spawn, rng, orders)
        window, started, finished = asyncio.Semaphore(IN_FLIGHT), time.monotonic(), saboteur.finished

        async def one(planned):
            async with window:
                outcome = await place(client, planned)
            finished.append(outcome)
            return outcome

        def has_finished(count):
            if placing.done():
                placing.result()  # which raises what kept an order from finishing
            saboteur.replace_the_dead()
            return len(finished) >= count

        placing = asyncio.gather(*map(one, orders))
        try:
            # By progress and not by the clock, so that each fault meets orders in flight.
            for number in range(1, FAULTS + 1):
                await eventually(partial(has_finished, number * ORDERS // (FAULTS + 3)), within=180)
                await saboteur.strike()
            await eventually(partial(has_finished, ORDERS), within=300)
            await placing
            seconds = time.monotonic() - started
            await eventually(partial(all_are_listed, client, orders), within=300)
            saboteur.recovered |= await follow_runbook(client, orders)
            outcomes = [await outcome_of(client, planned) for planned in orders]
        finally:
            placing.cancel()
            for worker in saboteur.workers:
                worker.kill()
        problems = audit(database, orders, outcomes, plugin.serializer() if encrypted else None, saboteur.recovered)
        assert database.value("SELECT count(*) FROM stepwell.keys WHERE saga_id <> ''") == ORDERS * encrypted
        await plugin.runtime.database.close()
        delays = sorted(delay for delay in saboteur.seconds_to_move_again() if delay is not None)

    print(f"\n{ORDERS} orders and {FAULTS} faults in {seconds:.0f} s, seed {SEED}: {len(problems)} discrepancies")
    print(f"outcomes: {dict(Counter(outcomes))}\nfaults: {dict(saboteur.struck)}")
    print(f"sagas recovered after a failover: {len(saboteur.recovered)}")
    if len(delays) > 1:
        median, p95 = statistics.median(delays), statistics.quantiles(delays, n=20)[-1]
        print(f"kill to next commit ({len(delays)}): median {median:.1f} s, p95 {p95:.1f} s, most {delays[-1]:.1f} s")
    assert problems == []
