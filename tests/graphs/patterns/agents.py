"""Models that call tools."""

from langchain.agents import AgentState, create_agent
from langchain.agents.middleware import (
    HumanInTheLoopMiddleware,
    PIIMiddleware,
    SummarizationMiddleware,
    ToolCallLimitMiddleware,
    ToolRetryMiddleware,
)
from langchain.agents.structured_output import ToolStrategy
from langchain.tools import ToolRuntime, tool
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition
from langgraph.types import Command, interrupt

from tests.graphs.patterns.interrupts import Booking
from tests.graphs.patterns.registry import pattern


class Model(BaseChatModel):
    """Answers a person by making its calls, and anything else by repeating what it has been told."""

    calls: list[tuple[str, dict]] = []

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        if self.calls and messages[-1].type == "human":
            calls = [
                {"name": name, "args": args, "id": f"{len(messages)}-{index}"}
                for index, (name, args) in enumerate(self.calls)
            ]
            reply = AIMessage("", tool_calls=calls)
        else:
            reply = AIMessage(f"{len(messages)} messages, ending in {messages[-1].text[-40:]}")
        return ChatResult(generations=[ChatGeneration(message=reply)])


def said(text):
    return {"messages": [{"role": "user", "content": text}]}


@tool
def weather(city: str) -> str:
    """Look up the weather."""
    return f"sun in {city}"


@tool
def send(to: str) -> str:
    """Send a letter, once a person has chosen the postage."""
    return f"sent to {to} by {interrupt(to)}"


@pattern(said("weather?"))
def tool_loop():
    model = Model(calls=[("weather", {"city": "Oslo"}), ("weather", {"town": "wrong"})])
    builder = StateGraph(MessagesState).add_node("tools", ToolNode([weather]))
    builder.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    builder.add_edge(START, "model").add_edge("tools", "model")
    return builder.add_conditional_edges("model", tools_condition).compile()


@pattern(said("write"), answer={"ann": "air", "bo": "sea"}.get)
def interrupts_in_parallel_tools():
    return create_agent(Model(calls=[("send", {"to": "ann"}), ("send", {"to": "bo"})]), [send])


@pattern(said("write"), answer={"ann": "air"}.get)
def interrupt_in_a_tool_node():
    model = Model(calls=[("weather", {"city": "Oslo"}), ("send", {"to": "ann"})])
    builder = StateGraph(MessagesState).add_node("tools", ToolNode([weather, send]))
    builder.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    return builder.add_edge(START, "model").add_edge("model", "tools").compile()


DECISIONS = [
    {"type": "approve"},
    {"type": "edit", "edited_action": {"name": "weather", "args": {"city": "Bergen"}}},
    {"type": "reject", "message": "too far"},
]


@pattern(said("weather?"), answer=lambda question: {"decisions": DECISIONS})
def human_in_the_loop_middleware():
    model = Model(calls=[("weather", {"city": city}) for city in ("Oslo", "Rome", "Lima")])
    return create_agent(model, [weather], middleware=[HumanInTheLoopMiddleware({"weather": True})])


@pattern(said("I am ann@example.com"))
def redacting_middleware():
    return create_agent(Model(), middleware=[PIIMiddleware("email")])


@pattern(said("weather?"), said("again"), said("and again"))
def other_middleware():
    middleware = [
        ToolCallLimitMiddleware(thread_limit=2),
        ToolRetryMiddleware(initial_delay=0),
        SummarizationMiddleware(Model(), trigger=("messages", 6), keep=("messages", 2)),
    ]
    return create_agent(Model(calls=[("weather", {"city": "Oslo"})]), [weather], middleware=middleware)


@pattern(said("two seats"))
def structured_output():
    return create_agent(Model(calls=[("Booking", {"seats": 2})]), response_format=ToolStrategy(Booking))


class Named(AgentState):
    name: str


@pattern(said("I am Ann") | {"name": "nobody"})
def tool_that_updates_the_state():
    @tool
    def rename(name: str, runtime: ToolRuntime) -> Command:
        """Remember the user's name."""
        reply = ToolMessage(f"was {runtime.state['name']}", tool_call_id=runtime.tool_call_id)
        return Command(update={"name": name, "messages": [reply]})

    return create_agent(Model(calls=[("rename", {"name": "Ann"})]), [rename], state_schema=Named)


def _as_tool(agent):
    @tool
    def delegate(request: str) -> str:
        """Ask the specialist."""
        return agent.invoke(said(request))["messages"][-1].text

    return delegate


@pattern(said("post it"), answer={"ann": "air"}.get)
def agent_as_a_tool():
    clerk = create_agent(Model(calls=[("send", {"to": "ann"})]), [send])
    return create_agent(Model(calls=[("delegate", {"request": "write to Ann"})]), [_as_tool(clerk)])


@pattern(said("one"), said("two"))
def agent_with_a_memory_as_a_tool():
    expert = create_agent(Model(), checkpointer=True)
    return create_agent(Model(calls=[("delegate", {"request": "think"})]), [_as_tool(expert)])


@pattern(said("one"), said("two"), answer=lambda question: {"decisions": DECISIONS[:1]})
def approved_tool_calls_an_agent_with_a_memory():
    expert = create_agent(Model(), checkpointer=True)
    model, middleware = Model(calls=[("delegate", {"request": "think"})]), HumanInTheLoopMiddleware({"delegate": True})
    return create_agent(model, [_as_tool(expert)], middleware=[middleware])


@pattern(said("help"))
def hand_off_between_agents():
    @tool
    def transfer(runtime: ToolRuntime) -> Command:
        """Hand over to sales."""
        messages = [runtime.state["messages"][-1], ToolMessage("over", tool_call_id=runtime.tool_call_id)]
        return Command(goto="sales", update={"messages": messages}, graph=Command.PARENT)

    builder = StateGraph(MessagesState).add_node("sales", create_agent(Model()))
    builder.add_node("desk", create_agent(Model(calls=[("transfer", {})]), [transfer]), destinations=("sales",))
    return builder.add_edge(START, "desk").compile()
