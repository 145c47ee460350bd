"""`mirror_checkpoint`, which writes a checkpoint from workflow code."""

from contextlib import nullcontext

from pydantic import BaseModel
from temporalio import workflow

from stepwell.protocol.messages import MirrorCall, Reply
from stepwell.protocol.names import MIRROR
from stepwell.protocol.values import write_value
from stepwell.saga.call_tracker import CURRENT_TRACKER
from stepwell.saga.lifecycle import current_lifecycle
from stepwell.saga.run_state import current_run
from stepwell.text.escaping import printable


async def mirror_checkpoint(
    state: type[BaseModel] | None = None, /, *, buffered: bool = False, **channels: object
) -> None:
    """Append one checkpoint to the workflow's LangGraph thread, once. The workflow needs no saga for this.

    Args:
        state: The model whose reducers and validation apply. Inside a saga, the default is the saga's model.
        buffered: Return before the checkpoint is written. A crash can then lose it, so let nothing depend on it.
        **channels: The changes to the state, by channel.

    Raises:
        StepwellError: A value cannot be stored, the new state is not valid, or the saga may not go on.
        SetupError: The worker lacks the plugin, or does not know `state`.
    """
    run = current_run()
    # Buffered checkpoints go one at a time, or they could arrive in any order, and overtaken ones would be dropped.
    async with run.buffered_checkpoint_lock if buffered else nullcontext():
        state_name = run.registry.require_state(state)
        update, notes = write_value(channels, "The checkpoint", was_checked=False)
        summary = printable(f"Checkpoint: {', '.join(channels)}", limit=100)
        if saga := current_lifecycle().open_saga:
            tracker = CURRENT_TRACKER.get() or saga.tracker
            await tracker.wait_until_ready()
            call = MirrorCall(update, state_name, run.key_for("mirror"), tracker.next_saga_ref(), buffered, notes=notes)
            reply = await tracker.track(run.dispatcher.call(MIRROR, call, Reply, summary))
            tracker.record_reply(reply.cause)
        else:
            # Without a saga, a workflow id that is used again adds to the same thread, and repeats nothing.
            key = f"{workflow.info().first_execution_run_id}:{run.key_for('mirror')}"
            call = MirrorCall(update, state_name, key, None, buffered, run.position(), notes)
            await run.dispatcher.call(MIRROR, call, Reply, summary)
