"""Numbered events, and a handler that writes down the order in which it met them."""

from collections import defaultdict

from sqlalchemy import text

from stepwell import App, Event, Transaction, handler
from stepwell.relay import Sink

TABLE = "CREATE TABLE handled (id serial PRIMARY KEY, key text NOT NULL, number integer NOT NULL)"
INSERT = """
INSERT INTO stepwell.outbox (aggregatetype, aggregateid, type, payload)
SELECT 'count', %s::text || n %% %s, 'Counted.v1',
       jsonb_build_object('key', %s::text || n %% %s, 'number', n, 'newer', true)
FROM generate_series(%s::int, %s::int - 1) AS n ORDER BY n
"""


class Counted(Event, aggregate="count"):
    key: str
    number: int


@handler
async def write_down(tx: Transaction, event: Counted) -> None:
    await tx.execute(text("INSERT INTO handled (key, number) VALUES (:key, :number)"), event.model_dump())


app = App(task_queue="counting", handlers=[write_down])
bare = App(task_queue="bare")


def emit_numbers(database, stop, *, start=0, keys=1, prefix="k"):
    database.sql(INSERT, prefix, keys, prefix, keys, start, stop)


def by_key(pairs):
    found = defaultdict(list)
    for key, number in pairs:
        found[key].append(number)
    return dict(found)


def in_order(count, keys=1, prefix="k"):
    return by_key((f"{prefix}{number % keys}", number) for number in range(count))


def handled(database):
    return by_key(database.sql("SELECT key, number FROM handled ORDER BY id"))


def is_drained(database):
    tables = ("unrouted", "deliveries", "lanes")
    return not database.value("SELECT " + " OR ".join(f"EXISTS (SELECT FROM stepwell.{name})" for name in tables))


class Recorder(Sink):
    """`misbehave` may wait, raise, or return an error, before each message is taken."""

    def __init__(self, misbehave=None, **settings):
        vars(self).update(settings)
        self.misbehave = misbehave
        self.messages = []

    async def send(self, messages):
        errors = {}
        for message in messages:
            if error := self.misbehave and await self.misbehave(message):
                errors[message.id] = error
            else:
                self.messages.append(message)
        return errors

    @property
    def first_deliveries(self):
        return by_key(dict.fromkeys((message.key, message.data["number"]) for message in self.messages))
