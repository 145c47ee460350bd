"""Create, replace and remove the Temporal Schedules that run the sweep and pruning."""

from datetime import timedelta

from temporalio import client as temporal
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepwell.errors import SetupError


async def set_schedule(client: Client, action: temporal.ScheduleActionStartWorkflow, every: timedelta | None) -> None:
    """Run `action` at this interval, replacing the schedule with the same id. `None` removes the schedule."""
    handle = client.get_schedule_handle(action.id)
    if every is None:
        try:
            await handle.delete()
        except RPCError as error:
            if error.status is not RPCStatusCode.NOT_FOUND:
                raise
        return
    if every < timedelta(seconds=1):
        raise SetupError("A schedule can run at most once a second.")
    interval = temporal.ScheduleIntervalSpec(timedelta(seconds=round(every.total_seconds())))
    schedule = temporal.Schedule(action, temporal.ScheduleSpec(intervals=[interval]))
    try:
        await client.create_schedule(action.id, schedule)
    except temporal.ScheduleAlreadyRunningError:
        await handle.update(lambda _: temporal.ScheduleUpdate(schedule))
