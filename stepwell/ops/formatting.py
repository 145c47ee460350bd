"""A saga's story in words, for the terminal and the page alike."""

from stepwell.errors import Cause
from stepwell.ops.history import Moment
from stepwell.payloads.packing import FORGOTTEN
from stepwell.protocol.keys import is_approval, is_request, lost_effect_in, undone_by
from stepwell.protocol.values import Json, as_text
from stepwell.store.queries import SagaSummary

_LONGEST_SHOWN = 200


def why(saga: SagaSummary) -> str:
    if saga.attention:
        return "; ".join(saga.attention.values())
    if saga.waiting_for:
        return ", ".join(_wait(key, name) for key, name in saga.waiting_for.items())
    return _cause(saga.cause) if saga.cause else ""


def _wait(key: str, name: str) -> str:
    if is_approval(key):
        return f"approval of {name} (id {key})"
    return f"a reply to {name}" if is_request(key) else f"the outcome of {name}"


def what_happened(moment: Moment) -> str:
    match moment.kind:
        case "step":
            return f"step {moment.key.removesuffix('#1')}"
        case "reservation" | "effect":
            key = moment.key.removeprefix("reply:")
            return f"effect {moment.name if undone_by(key) else key.removesuffix('#1')}"
        case "undo":
            return f"undo {moment.name} (of {moment.key.removeprefix('undo:').removesuffix('#1')})"
        case "standing":
            return f"undo passes over {moment.key.removeprefix('undo:').removesuffix('#1')}"
        case "reply":
            return f"reply to {moment.name}"
        case "resolution":
            return f"resolve {moment.arguments or 'saga'}"
        case "loss":
            return f"loss of {moment.name}" if moment.name == "commits" else f"lost effect {_lost_effect(moment)}"
        case "fork":
            return f"fork of {moment.name}"
    return "checkpoint" if moment.kind == "checkpoint" else f"{moment.kind} {moment.name}"


def outcome_of(moment: Moment) -> str:
    result = moment.result
    if FORGOTTEN in (result, moment.arguments):
        return moment.outcome
    if moment.outcome != "committed":
        return f"{moment.outcome}: {_cause(result)}"
    match moment.kind:
        case "approval":
            return f"asked, id {result}"
        case "decision":
            by = f" by {result['by']}" if result["by"] else ""
            return f"{result['outcome']}{by}" + (f": {result['reason']}" if result["reason"] else "")
        case "request":
            return "sent"
        case "reservation":
            return f"reserved, key {result['key']}"
        case "effect":
            return "committed" + {"verify": ", as verify found", "person": ", as a person said"}.get(
                moment.arguments["source"], ""
            )
        case "standing":
            return "it is irreversible, and stands"
        case "resolution" | "recovery":
            said = result.get("note") or result.get("why")
            word = f"{moment.name.replace('_', ' ')}, " if moment.kind == "resolution" else ""
            return f"{word}by {result['by'] or 'a program'}" + (f": {said}" if said else "")
        case "fork":
            return f"at its checkpoint {moment.arguments['parent']['sequence']}"
        case "loss":
            return ", ".join(result["keys"]) if result else "not needed" if moment.name == "harmless" else "kept"
        case "attention":
            return str(result)
        case "saga":
            return _cause(result) if result else ""
    return "committed"


def _lost_effect(moment: Moment) -> str:
    return (lost_effect_in(moment.key) or str(moment.arguments)).removesuffix("#1")


def _cause(plain: Json) -> str:
    cause = Cause(**plain)
    return cause.detail if cause.kind in ("failed", "stopped") else str(cause)


def state_change(moment: Moment) -> str:
    """Only small, plain values are spelt out; `--diff` has them all."""
    shown = {name: value for name, value in moment.changed.items() if moment.seq > 1 or value is not None}
    return " ".join(f"{name}={as_text(value) if _is_small(value) else '…'}" for name, value in shown.items())


def _is_small(value: Json) -> bool:
    return not isinstance(value, dict | list) and len(str(value)) <= _LONGEST_SHOWN
