"""Which of a saga's graph runs wait for their turn on a thread, and for whom."""

from dataclasses import dataclass

from sqlalchemy import Connection


@dataclass(frozen=True)
class ThreadWait:
    """A graph's run that waits for its turn on a thread.

    Attributes:
        run: The run's journal key.
        thread_id: The thread's id.
        holder: The id of the saga whose run has the thread, or `None` between two turns.
        ahead: How many waiting runs are ahead of this one.
    """

    run: str
    thread_id: str
    holder: str | None
    ahead: int

    def describe(self) -> str:
        """Return the wait as a sentence for an operator."""
        holder = self.holder or "nobody"
        return f"It is number {self.ahead + 1} in the queue for the thread {self.thread_id}, which is held by {holder}."


def of_saga(connection: Connection, saga_id: str) -> list[ThreadWait]:
    """Return a running saga's waits. As in `stepwell.take_thread`, a waiter that has stopped asking is not ahead."""
    rows = connection.exec_driver_sql(
        """
        SELECT key, thread_id,
               (SELECT saga_id FROM stepwell.graph_runs WHERE thread_id = own.thread_id AND status = 'running'),
               (
                   SELECT count(*) FROM stepwell.graph_runs
                   WHERE thread_id = own.thread_id AND status = 'waiting' AND position < own.position
                     AND asked_at > clock_timestamp() - interval '30 seconds'
               )
        FROM stepwell.graph_runs AS own JOIN stepwell.sagas ON id = saga_id
        WHERE saga_id = %s AND own.status = 'waiting' AND sagas.status = 'running' ORDER BY own.position
        """,
        (saga_id,),
    )
    return [ThreadWait(*row) for row in rows]
