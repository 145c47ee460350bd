"""What can be told of a graph before it runs, and what is refused then."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from langgraph.channels import UntrackedValue
from langgraph.graph import StateGraph
from langgraph.pregel import Pregel

AnyGraph = Pregel[Any, Any, Any, Any]


@dataclass(frozen=True)
class GraphFacts:
    """What the guard has to know of a graph and of the subgraphs that LangGraph finds in it."""

    retried: frozenset[tuple[str, ...]] = frozenset()
    """The paths of the nodes that have a `RetryPolicy`."""
    cached: frozenset[tuple[str, ...]] = frozenset()
    """The paths of the nodes whose results are cached."""
    holds_checkpoints: bool = False
    """It must not be resumed at a superstep that has not begun: it has a breakpoint, or a subgraph with a memory."""
    has_subgraphs: bool = False
    untracked: Mapping[tuple[str, ...], frozenset[str]] = field(default_factory=dict)
    """The `UntrackedValue` channels that each node could write, by its path."""
    output_filters: Mapping[tuple[str, ...], Callable[[Any], Any]] = field(default_factory=dict)
    """The `process_outputs` of each node's `TracePolicy`, by its path."""


def inspect_graph(graph: object) -> GraphFacts:
    """Return the facts about a graph, or raise `TypeError` for one that cannot be run."""
    if isinstance(graph, StateGraph):
        raise TypeError("A DurableGraph takes a compiled graph. Pass builder.compile().")
    if not isinstance(graph, Pregel):
        raise TypeError(f"A DurableGraph takes a compiled StateGraph or an @entrypoint, and not {graph!r}.")
    graphs = list(_with_subgraphs(graph, ()))
    retried = frozenset(
        (*path, name)
        for path, one in graphs
        for name, node in one.nodes.items()
        if any(policy.max_attempts > 1 for policy in node.retry_policy or one.retry_policy)
    )
    has_cache = any(one.cache is not None for _, one in graphs)
    cached = frozenset(
        (*path, name)
        for path, one in graphs
        for name, node in one.nodes.items()
        if has_cache and (node.cache_policy or one.cache_policy)
    )
    has_breakpoints = bool(graph.interrupt_before_nodes or graph.interrupt_after_nodes)
    has_memory = any(one.checkpointer is True for path, one in graphs if path)
    untracked = {
        (*path, name): frozenset(key for key, channel in one.channels.items() if isinstance(channel, UntrackedValue))
        for path, one in graphs
        for name in one.nodes
    }
    output_filters = {
        (*path, name): node.trace_policy.process_outputs
        for path, one in graphs
        for name, node in one.nodes.items()
        if node.trace_policy and node.trace_policy.process_outputs
    }
    return GraphFacts(retried, cached, has_breakpoints or has_memory, len(graphs) > 1, untracked, output_filters)


def _with_subgraphs(graph: AnyGraph, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], AnyGraph]]:
    yield path, graph
    for name, subgraph in graph.get_subgraphs():
        if isinstance(subgraph, Pregel):
            yield from _with_subgraphs(subgraph, (*path, name))
