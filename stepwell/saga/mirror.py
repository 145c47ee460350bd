"""Checkpoints from workflow code."""

from contextlib import nullcontext

from pydantic import BaseModel
from temporalio import workflow

from stepwell.protocol.messages import MirrorCall, Reply
from stepwell.protocol.names import MIRROR
from stepwell.protocol.values import write_value
from stepwell.saga.run_state import RunState, current_run
from stepwell.text.escaping import printable


async def mirror_checkpoint(
    state: type[BaseModel] | None = None, /, *, buffered: bool = False, **channels: object
) -> None:
    """Append one checkpoint with these changes to the workflow's LangGraph thread, once. It needs no saga.

    `state` is the model whose reducers and validation apply. Inside a saga, it is the saga's by default.
    With `buffered`, this returns before the checkpoint is written, so a crash can lose it. Let nothing depend on one.
    """
    run = current_run()
    # One at a time, or they could arrive in any order, and each that was overtaken would be dropped.
    async with run.buffering if buffered else nullcontext():
        await _mirror(run, state, channels, buffered)


async def _mirror(run: RunState, state: type[BaseModel] | None, channels: dict[str, object], buffered: bool) -> None:
    name = run.registry.require_state(state)
    update, notes = write_value(channels, "The checkpoint", was_checked=False)
    summary = printable(f"Checkpoint: {', '.join(channels)}", limit=100)
    if calls := run.calls:
        calls.check_open()
        call = MirrorCall(update, name, run.key_for("mirror"), calls.ref(), buffered, notes=notes)
        calls.heard((await calls.guard(run.dispatcher.call(MIRROR, call, Reply, summary))).cause)
    else:
        # With no saga, an id that is used again is a new story on the same thread, and not a repeat of the old one.
        key = f"{workflow.info().first_execution_run_id}:{run.key_for('mirror')}"
        call = MirrorCall(update, name, key, None, buffered, run.position(), notes)
        await run.dispatcher.call(MIRROR, call, Reply, summary)
