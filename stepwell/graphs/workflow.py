"""The ready-made workflow of a graph."""

from collections.abc import Awaitable, Callable
from typing import Any, ClassVar

from temporalio import workflow

from stepwell.graphs.options import invalid
from stepwell.graphs.rounds import NextRound
from stepwell.protocol.graphs import RoundOutcome
from stepwell.saga.saga import Saga

RunGraph = Callable[[Saga, Any, dict[str, Any], NextRound], Awaitable[RoundOutcome | NextRound]]


class GraphWorkflow:
    """Runs a graph as a saga of its own. `workflow_for` makes a copy of this class for each graph."""

    run_graph: ClassVar[RunGraph]

    @workflow.run
    async def run(self, input: Any = None, options: Any = None, carried: Any = None) -> Any:
        if not isinstance(options, dict | None):
            raise invalid('The second argument of a graph must be an object, such as {"thread_id": "customer-7"}.')
        if carried is not None and not (isinstance(carried, dict) and carried.keys() == vars(NextRound()).keys()):
            raise invalid("A graph takes two arguments: its input, and its options.")
        async with Saga([input, options or {}]) as saga:
            ended = await type(self).run_graph(saga, input, options or {}, NextRound(**carried or {}))
            if isinstance(ended, NextRound):
                workflow.continue_as_new(args=[input, options, vars(ended)])
            return ended.output


def workflow_for(name: str, run_graph: RunGraph) -> type:
    """Return the workflow class of the type `name`. It needs no sandbox, since it runs none of the user's code."""
    members = {"run": GraphWorkflow.run, "run_graph": staticmethod(run_graph), "__module__": __name__}
    return workflow.defn(name=name, sandboxed=False)(type(GraphWorkflow.__name__, (), members))
