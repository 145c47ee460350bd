"""A person in the loop."""

from langgraph.errors import NodeError
from langgraph.graph import END, START, StateGraph
from langgraph.types import Command, interrupt
from pydantic import BaseModel

from tests.graphs.building import Log, chain, parallel
from tests.graphs.patterns.control import Budgeted, Notice, logs
from tests.graphs.patterns.registry import pattern
from tests.graphs.patterns.state import Answer, Enquiry, Session
from tests.graphs.patterns.subgraphs import asks


@pattern({"log": [10]}, {"log": [5000]}, answer=lambda question: question["amount"] < 100)
def approve_or_decline():
    builder = StateGraph(Log).add_node("pay", logs("paid")).add_node("decline", logs("declined"))
    builder.add_node("ask", lambda state: Command(goto="pay" if interrupt({"amount": state["log"][-1]}) else "decline"))
    return builder.add_edge(START, "ask").compile()


@pattern({"topic": "fog"}, answer=lambda question: {"text": question["draft"].title()})
def review_and_edit():
    return chain(
        state=Notice,
        draft=lambda state: {"text": f"mind the {state['topic']}"},
        edit=lambda state: interrupt({"draft": state["text"]}),
    )


@pattern({"log": []}, answer={"seats?": "many", "not 'many'": -1, "not -1": 4}.get)
def validate_in_a_loop():
    def ask(state):
        question = "seats?"
        while not (isinstance(seats := interrupt(question), int) and seats > 0):
            question = f"not {seats!r}"
        return {"log": [seats]}

    return chain(ask=ask)


@pattern({"log": []}, answer=lambda asked: asked + 1)
def ask_again_by_an_edge():
    builder = StateGraph(Log).add_node("ask", lambda state: {"log": [interrupt(len(state["log"]))]})
    builder.add_edge(START, "ask")
    return builder.add_conditional_edges("ask", lambda state: END if state["log"][-1] == 3 else "ask").compile()


@pattern({"log": []}, answer=lambda index: [False, 0, "", [], {}][index])
def answers_that_are_false():
    return chain(ask=lambda state: {"log": [interrupt(index) for index in range(5)]})


class Booking(BaseModel):
    seats: int
    window: bool = False


@pattern({"log": []}, answer=lambda question: {"seats": "2"})
def response_schema():
    return chain(ask=lambda state: {"log": [interrupt("booking?", response_schema=Booking)]})


@pattern({"log": []}, answer=str.upper)
def parallel_interrupts():
    return parallel(legal=asks("legal?"), quiet=logs("quiet"), tax=asks("tax?"))


@pattern({"log": []})
def breakpoints():
    return chain(a=logs("a"), b=logs("b"), c=logs("c"), compile={"interrupt_before": ["a"], "interrupt_after": ["b"]})


@pattern({"log": []}, answer=str.upper)
def breakpoint_before_an_interrupt():
    return chain(a=logs("a"), ask=asks("sure?"), compile={"interrupt_before": ["ask"]})


@pattern({"log": []}, answer=str.upper)
def interrupt_in_an_error_handler():
    def book(state):
        raise ValueError("full")

    def ask(state, error: NodeError):
        return {"log": [interrupt(f"{error.node} failed")]}

    return chain(book=book, policies={"book": {"error_handler": ask}})


@pattern({"log": []}, options={"recursion_limit": 5})
def remaining_steps_after_an_interrupt():
    def note(state):
        return {"log": [state["remaining_steps"]]}

    return chain(state=Budgeted, a=note, ask=asks("go?"), b=note)


@pattern({"log": []})
def untracked_value_after_an_interrupt():
    return chain(
        state=Session,
        sign_in=lambda state: {"token": "secret"},
        ask=asks("go?"),
        use=lambda state: {"log": [state.get("token")]},
    )


@pattern({"question": "why?"})
def output_written_before_an_interrupt():
    builder = StateGraph(Enquiry, output_schema=Answer)
    builder.add_sequence([("reply", lambda state: {"answer": "so"}), ("ask", lambda state: interrupt("ok?") and None)])
    return builder.add_edge(START, "reply").compile()
