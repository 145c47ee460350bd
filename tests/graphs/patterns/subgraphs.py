"""Graphs inside graphs."""

from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from langgraph.types import Command, Send, interrupt

from tests.graphs.building import Log, chain
from tests.graphs.patterns.control import Notice, logs
from tests.graphs.patterns.registry import pattern


def asks(question):
    return lambda state: {"log": [interrupt(question)]}


def _counter(**compile):
    return chain(count=lambda state: {"log": [len(state["log"])]}, compile=compile)


def _calls(subgraph, times=1):
    async def node(state):
        return {"log": [(await subgraph.ainvoke({"log": ["in"]}))["log"] for _ in range(times)]}

    return node


@pattern({"log": ["start"]})
def subgraph_as_a_node():
    return chain(before=logs("before"), inner=chain(a=logs("a"), b=logs("b")), after=logs("after"))


@pattern({"log": ["owls"]})
def subgraph_with_its_own_schema():
    writer = chain(state=Notice, write=lambda state: {"text": f"On {state['topic']}"})
    return chain(call=lambda state: {"log": [writer.invoke({"topic": state["log"][0]})["text"]]})


@pattern({"log": []}, {"log": []})
def subgraph_called_twice_in_a_node():
    return chain(call=_calls(_counter(), times=2))


@pattern({"log": []}, {"log": []}, {"log": []})
def subgraph_with_a_memory():
    return chain(call=_calls(_counter(checkpointer=True)))


@pattern({"log": []}, {"log": []})
def subgraph_with_a_memory_in_a_loop():
    builder = StateGraph(Log).add_node("call", _calls(_counter(checkpointer=True))).add_edge(START, "call")
    return builder.add_conditional_edges("call", lambda state: "call" if len(state["log"]) % 3 else []).compile()


@pattern({"log": []}, {"log": []}, answer=str.upper)
def subgraph_with_a_memory_and_an_interrupt():
    return chain(call=_calls(chain(a=logs("a"), ask=asks("name?"), compile={"checkpointer": True})))


@pattern({"log": []}, {"log": []}, answer=str.upper)
def interrupt_before_a_subgraph_with_a_memory():
    return chain(ask=asks("go?"), call=_calls(_counter(checkpointer=True)))


@pattern({"log": []}, {"log": []})
def subgraph_without_checkpoints():
    return chain(call=_calls(_counter(checkpointer=False)))


@pattern({"log": []}, {"log": []})
def graph_on_a_thread_of_its_own_in_a_node():
    other = _counter(checkpointer=InMemorySaver())
    return chain(call=lambda state: other.invoke({"log": ["in"]}, {"configurable": {"thread_id": "other"}}))


@pattern({"log": []})
def graph_on_a_thread_of_its_own_that_pauses():
    other = chain(ask=asks("inner?"), compile={"checkpointer": InMemorySaver()})

    def call(state):
        config = {"configurable": {"thread_id": "other"}}
        question = other.invoke({"log": []}, config)["__interrupt__"][0].value
        return other.invoke(Command(resume=f"{question} yes"), config)

    return chain(call=call, after=logs("after"))


@pattern({"log": []}, answer=str.upper)
def interrupt_two_subgraphs_down():
    return chain(outer=chain(a=logs("a"), inner=chain(ask=asks("deep?"), b=logs("b"))), after=logs("after"))


@pattern({"log": []}, answer=str.upper)
def subgraphs_sent_in_parallel_that_each_ask():
    builder = StateGraph(Log).add_node("review", chain(ask=lambda state: {"log": [interrupt(state["log"][0])]}))
    return builder.add_conditional_edges(START, lambda state: [Send("review", {"log": [n]}) for n in "xyz"]).compile()


@pattern({"log": []})
def hand_off_to_the_parent():
    inner = chain(a=logs("a"), leave=lambda state: Command(update={"log": ["left"]}, goto="next", graph=Command.PARENT))
    builder = StateGraph(Log).add_node("inner", inner, destinations=("next",)).add_node("next", logs("next"))
    return builder.add_edge(START, "inner").compile()


@pattern({"log": []})
def breakpoint_in_a_subgraph():
    return chain(inner=chain(a=logs("a"), b=logs("b"), compile={"interrupt_before": ["b"]}), after=logs("after"))
