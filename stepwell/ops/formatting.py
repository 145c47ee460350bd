"""Describe a saga and its journal entries in words, for the terminal and the web pages."""

from stepwell.errors import Cause
from stepwell.ops.approval_report import describe_progress_entry
from stepwell.ops.history import HistoryEntry, SagaHistory
from stepwell.ops.scope_report import describe_scope
from stepwell.payloads.packing import FORGOTTEN
from stepwell.protocol.keys import (
    is_approval,
    is_graph_run,
    is_request,
    key_being_undone,
    lost_effect_in,
    scope_in,
    step_name_in,
)
from stepwell.protocol.values import Json, as_text
from stepwell.store.queries import SagaSummary

_LONGEST_SHOWN = 200
_CONFIRMED_BY = {"verify": ", as verify found", "person": ", as a person said"}


def why(saga: SagaSummary) -> str:
    """Return the reason for a saga's status: its problems, what it waits for, or why it was undone."""
    if saga.attention:
        return "; ".join(saga.attention.values())
    if saga.waiting_for:
        return ", ".join(_describe_wait(key, name) for key, name in saga.waiting_for.items())
    return _describe_cause(saga.cause) if saga.cause else ""


def _describe_wait(key: str, name: str) -> str:
    if is_approval(key):
        return f"approval of {name} (id {key})"
    return f"a reply to {name}" if is_request(key) else f"the outcome of {name}"


def describe_queues(history: SagaHistory) -> list[str]:
    """Return a sentence for each lease and each thread that a saga waits for."""
    return [wait.describe() for wait in history.lease_waits] + [wait.describe() for wait in history.thread_waits]


def what_happened(entry: HistoryEntry) -> str:
    """Return a short label for a journal entry, such as `step charge`."""
    match entry.kind:
        case "step" if is_graph_run(entry.key):
            return f"graph {_run_name(entry)}"
        case "agent":
            return f"agent {_run_name(entry)}"
        case "messages":
            return f"messages of {entry.name}"
        case "round":
            return f"round {entry.key.rpartition('#')[2]} of {_run_name(entry)}"
        case "undo" if is_graph_run(entry.key.removeprefix("undo:")):
            return f"undo graph {_run_name(entry)}"
        case "step":
            return f"step {_call_name(entry)}"
        case "reservation" | "effect":
            key = entry.key.removeprefix("reply:")
            return f"effect {entry.name if key_being_undone(key) else _call_name(entry)}"
        case "undo":
            return f"undo {entry.name} (of {_call_name(entry)})"
        case "standing":
            return f"undo skips {_call_name(entry)}"
        case "terms" | "approver":
            return f"{entry.kind} of {entry.name}"
        case "submission" | "discarded":
            return f"value for {entry.name}"
        case "reply":
            return f"reply to {entry.name}"
        case "resolution":
            return f"resolve {entry.arguments or 'saga'}"
        case "loss":
            return f"loss of {entry.name}" if entry.name == "commits" else f"lost effect {_lost_effect_name(entry)}"
        case "scope":
            return f"scope {scope_in(entry.key)} {entry.name}"
        case "fork":
            return f"fork of {entry.name}"
    return "checkpoint" if entry.kind == "checkpoint" else f"{entry.kind} {entry.name}"


def _call_name(entry: HistoryEntry) -> str:
    """Return the key of the call that an entry is about, without the task, for which its node is shown."""
    key = entry.key.removeprefix("reply:").removeprefix("undo:")
    numbered = key.partition("@")[0]
    return (numbered if entry.node and "#" in numbered else key).removesuffix("#1")


def _run_name(entry: HistoryEntry) -> str:
    name = step_name_in(entry.key.removeprefix("undo:")) if entry.kind == "undo" else entry.name
    scope = scope_in(entry.key)
    return name.removeprefix("graph:").removeprefix("agent:") + (f" in {scope}" if scope else "")


def node_of(entry: HistoryEntry) -> str:
    """Return the node of a graph that an entry's call was made in, such as `billing > charge`, or else nothing."""
    return " > ".join(entry.node)


def outcome_of(entry: HistoryEntry) -> str:
    """Return a journal entry's outcome in words, such as `approved by ops`."""
    result = entry.result
    if FORGOTTEN in (result, entry.arguments):
        return entry.outcome
    if entry.outcome != "committed":
        return f"{entry.outcome}: {_describe_cause(result)}"
    match entry.kind:
        case "step" if is_graph_run(entry.key):
            return f"on the thread {entry.arguments['thread_id']}"
        case "round":
            waits = [f"approval of {pause['name']}" for pause in result["pauses"]]
            waits += [f"the outcome of {effect['name']}" for effect in result.get("effects", ())]
            if result.get("is_handed_over"):
                return "paused to continue as new"
            return f"paused for {', '.join(waits)}" if waits else "reached the end"
        case "approval":
            return f"asked, id {result}"
        case "decision":
            by = f" by {result['by']}" if result["by"] else ""
            return f"{result['outcome']}{by}" + (f": {result['reason']}" if result["reason"] else "")
        case "terms" | "submission" | "approver" | "discarded":
            return describe_progress_entry(entry.kind, result)
        case "request":
            return "sent"
        case "reservation":
            return f"reserved, key {result['key']}"
        case "effect":
            return "committed" + _CONFIRMED_BY.get(entry.arguments["source"], "")
        case "standing":
            return "irreversible, so not undone"
        case "resolution" | "recovery":
            comment = result.get("note") or result.get("why")
            resolution = f"{entry.name.replace('_', ' ')}, " if entry.kind == "resolution" else ""
            return f"{resolution}by {result['by'] or 'a program'}" + (f": {comment}" if comment else "")
        case "fork":
            return f"at its checkpoint {entry.arguments['parent']['sequence']}"
        case "loss" if result:
            return ", ".join(result["keys"])
        case "loss":
            return "not needed" if entry.name == "harmless" else "kept"
        case "attention":
            return str(result)
        case "scope" if entry.name == "opened":
            return describe_scope(entry.arguments["final"], entry.arguments["parent"], entry.arguments["message"])
        case "saga" | "scope":
            return _describe_cause(result) if result else ""
    return "committed"


def _lost_effect_name(entry: HistoryEntry) -> str:
    return (lost_effect_in(entry.key) or str(entry.arguments)).removesuffix("#1")


def _describe_cause(plain: Json) -> str:
    cause = Cause(**plain)
    return cause.detail if cause.kind in ("failed", "stopped") else str(cause)


def state_change(entry: HistoryEntry) -> str:
    """Return the channels that an entry changed. Large and nested values are left to `stepwell show --diff`."""
    shown = {name: value for name, value in entry.changed.items() if entry.seq > 1 or value is not None}
    return " ".join(f"{name}={as_text(value) if _is_small(value) else '…'}" for name, value in shown.items())


def _is_small(value: Json) -> bool:
    return not isinstance(value, dict | list) and len(str(value)) <= _LONGEST_SHOWN
