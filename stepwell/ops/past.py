"""A saga's state as it was."""

from dataclasses import dataclass

from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.steps.bridge import read_blob
from stepwell.store import reading
from stepwell.store.reading import Story
from stepwell.text import printable
from stepwell.values import Json


@dataclass(frozen=True)
class Difference:
    """What one checkpoint changed. A channel that it added is not in `before`."""

    seq: int
    key: str
    before: dict[str, Json]
    after: dict[str, Json]


def story_of(connection: Connection, saga_id: str) -> Story:
    story = reading.story(connection, storable(saga_id))
    if story is None:
        raise no_such_saga(saga_id)
    return story


def differences(connection: Connection, saga_id: str, through: int | None = None) -> list[Difference]:
    writes = reading.writes(connection, storable(saga_id))
    if not writes:
        raise no_such_saga(saga_id)
    if through is not None and not 1 <= through <= len(writes):
        raise SetupError(f"{printable(saga_id)} has the checkpoints 1 to {len(writes)}, and no {through}.")
    found, state = [], dict[str, Json]()
    for write in writes[:through]:
        after = write.inline | {blob.channel: read_blob(blob) for blob in write.blobs}
        found.append(Difference(write.seq, write.key, {name: state[name] for name in after if name in state}, after))
        state |= after
    return found


def state_at(connection: Connection, saga_id: str, seq: int) -> dict[str, Json]:
    return {name: value for one in differences(connection, saga_id, seq) for name, value in one.after.items()}


def storable(saga_id: str) -> str:
    """An id from a command line may be any bytes."""
    return saga_id.encode(errors="replace").decode().replace("\0", "?")


def no_such_saga(saga_id: str) -> SetupError:
    return SetupError(f"There is no saga {printable(saga_id)}. Its id is the workflow's; see `stepwell list`.")
