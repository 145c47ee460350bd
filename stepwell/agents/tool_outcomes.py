"""Record all that one of an agent's own tools comes to, so that a resumed run gets the same without running it.

That is its result or its exception, and what it did to the run: to its deps, to its usage and through its context.
The journal has a result of plain JSON as it is, which is also how a person gives one. Anything else is in an envelope.
"""

import copy
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter
from pydantic_ai import RunContext, ToolReturn
from pydantic_ai.exceptions import ToolRetryError
from pydantic_ai.messages import ToolReturnContent
from pydantic_ai.usage import RunUsage

from stepwell.agents.inputs import adapter_for
from stepwell.agents.recorded_errors import restore_error, store_error
from stepwell.protocol.values import Json, Unstorable, check_size, from_plain, write_value
from stepwell.protocol.values.plain import ANY_ADAPTER
from stepwell.store.errors import describe

_ENVELOPE = "stepwell_outcome"
_INNER_CALL = "inner_call"
_CONTENT: TypeAdapter[Any] = TypeAdapter(ToolReturnContent)
_TOOL_RETURN: TypeAdapter[Any] = TypeAdapter(ToolReturn)
_Change = tuple[str, tuple[Any, ...], dict[str, Any], str | None]
"""A method of the context, its arguments, and the id of the message that it has enqueued."""
_RUN_CHANGES: ContextVar[list[_Change]] = ContextVar("stepwell_run_changes")
# Toolsets make copies of a context, which would lose an attribute.
_ENQUEUE_IDS: ContextVar[dict[str, str]] = ContextVar("stepwell_enqueue_ids")


@dataclass(frozen=True)
class Outcome:
    """What a tool returned or raised, and the usage of any agents that it ran."""

    value: Any = None
    error: Exception | None = None
    usage: RunUsage | None = None


def _noted(name: str) -> Callable[..., Any]:
    def method(self: RunContext[Any], *args: Any, **options: Any) -> Any:
        given = args
        if args and name in ("dequeue", "set_enqueue_priority"):
            given = (_ENQUEUE_IDS.get({}).get(args[0], args[0]), *args[1:])
        returned = getattr(RunContext, name)(self, *given, **options)
        _RUN_CHANGES.get([]).append((name, args, options, returned if name == "enqueue" else None))
        return returned

    return method


class _NotingContext(RunContext[Any]):
    """A tool's context, which notes each call that changes the run."""

    enqueue = _noted("enqueue")
    dequeue = _noted("dequeue")
    set_enqueue_priority = _noted("set_enqueue_priority")
    emit = _noted("emit")
    load_capability = _noted("load_capability")
    request_compaction = _noted("request_compaction")
    submit_output = _noted("submit_output")
    cancel = _noted("cancel")


def count_inner_call() -> None:
    """Note that the running tool has called another, which pydantic-ai counts in the usage of the whole run."""
    _RUN_CHANGES.get([]).append((_INNER_CALL, (), {}, None))


class ToolOutcomes:
    """Records and replays the outcomes of one attempt's tools."""

    def __init__(self) -> None:
        self._version = 0
        self._versions: dict[str, int] = {}
        """For each field of the deps, the latest change that it has. Tools may be replayed in another order."""
        self._enqueue_ids: dict[str, str] = {}
        """For each id that `enqueue` gave a recorded tool, the one that the message has now."""

    def context_for_tool(self, context: RunContext[Any]) -> RunContext[Any]:
        """Return a copy of the context whose changes can be told apart from those of tools that run alongside."""
        own = copy.copy(context)
        own.__class__, own.usage = _NotingContext, copy.deepcopy(context.usage)
        _ENQUEUE_IDS.set(self._enqueue_ids)
        return own

    async def capture(self, context: RunContext[Any], work: Callable[[], Awaitable[Any]]) -> tuple[Outcome, Json]:
        """Run a tool, and return its outcome and the record of that."""
        deps_before, usage_before = _stored_fields(context.deps), copy.deepcopy(context.usage)
        changes: list[_Change] = []
        token, value, error = _RUN_CHANGES.set(changes), None, None
        try:
            value = await work()
        except Exception as raised:
            error = raised
        finally:
            _RUN_CHANGES.reset(token)
        if isinstance(context, _NotingContext):
            _RUN_CHANGES.get([]).extend(changes)  # A tool that has called this one is replayed without it.

        record: dict[str, Json] = {}
        try:
            record |= {"error": store_error(error)} if error else store_result(value)
            if changes := [change for change in changes if change[0] != "emit" or _is_storable(change)]:
                record["changes"] = list(write_value(changes, "What the tool passed to its context"))
            record |= self._changes_to(context.deps, deps_before)
            check_size(record, "The tool's result")
        except Unstorable as unstorable:
            record, error = {"error": store_error(unstorable)}, unstorable
        usage = context.usage - usage_before if context.usage != usage_before else None
        if usage:
            record["usage"] = adapter_for("usage").dump_python(usage, mode="json")
        is_plain = record.keys() == {"value"} and not _is_envelope(record["value"])
        return Outcome(value, error, usage), record["value"] if is_plain else {_ENVELOPE: record}

    async def replay(self, context: RunContext[Any], stored: Json) -> Outcome:
        """Do to the run what a tool did, and return the tool's outcome."""
        if not _is_envelope(stored):
            return Outcome(stored)
        record = stored[_ENVELOPE]
        rejection = None
        for change in _restored(record["changes"]) if "changes" in record else ():
            try:
                await self._repeat(context, change)
            except ToolRetryError as raised:  # It has submitted an output, and may have caught this.
                rejection = raised
        for name, (version, value) in record.get("deps", {}).items():
            self._version = max(self._version, version)
            if version > self._versions.get(name, 0):
                self._versions[name] = version
                _set_field(context.deps, name, value)
        usage = adapter_for("usage").validate_python(record["usage"]) if "usage" in record else None
        if usage:
            context.usage.incr(usage)
        if "error" in record:
            error = restore_error(record["error"])
            return Outcome(error=rejection if rejection and isinstance(error, ToolRetryError) else error, usage=usage)
        return Outcome(restore_result(record), usage=usage)

    async def _repeat(self, context: RunContext[Any], change: _Change) -> None:
        method, args, options, enqueue_id = change
        if method == _INNER_CALL:
            assert context.tool_manager and context.tool_manager.ctx
            context.tool_manager.ctx.usage.tool_calls += 1
            count_inner_call()
        elif isinstance(returned := getattr(context, method)(*args, **options), Awaitable):
            await returned
        elif enqueue_id:
            self._enqueue_ids[enqueue_id] = returned

    def _changes_to(self, deps: object, before: dict[str, Json]) -> dict[str, Json]:
        after = _stored_fields(deps)
        if lost := [name for name in before.keys() - after.keys() if name in _fields_of(deps)]:
            raise Unstorable(f"The field {lost[0]} of the deps", "the tool has changed it to what is not data")
        changed = [name for name in {**before, **after} if before.get(name) != after.get(name)]
        if not changed:
            return {}
        self._version += 1
        self._versions |= dict.fromkeys(changed, self._version)
        return {"deps": {name: [self._version, after.get(name)] for name in changed}}


def changes_deps(stored: Json) -> bool:
    """Return whether a recorded outcome has changes to the deps."""
    return _is_envelope(stored) and "deps" in stored[_ENVELOPE]


def note_others(stored: Json, keys: Collection[str]) -> None:
    """Note that an outcome's deps may have the changes of these calls too, which are not recorded yet."""
    if keys and changes_deps(stored):
        stored[_ENVELOPE]["others"] = sorted(keys)


def others_in(stored: Json) -> list[str]:
    """Return the keys that `note_others` was given."""
    return list(stored[_ENVELOPE].get("others", ())) if _is_envelope(stored) else []


def _is_storable(value: object) -> bool:
    with suppress(Unstorable):
        write_value(value, "An event")
        return True
    return False


def _is_envelope(stored: Json) -> bool:
    return isinstance(stored, dict) and _ENVELOPE in stored


def store_result(value: object) -> dict[str, Json]:
    """Store a result exactly if that is possible, and otherwise as the model is shown it."""
    with suppress(Unstorable):
        plain, notes = write_value(value, "The tool's result")
        return {"value": plain, "notes": notes} if notes else {"value": plain}
    kind, adapter = ("tool_return", _TOOL_RETURN) if isinstance(value, ToolReturn) else ("content", _CONTENT)
    try:
        return {kind: adapter.dump_json(value, by_alias=True).decode()}
    except ValueError as error:
        raise Unstorable("The tool's result", describe(error)) from None


def restore_result(record: Json) -> Any:
    """Return the result that `store_result` was given."""
    if "value" in record:
        return _restored([record["value"], record.get("notes")])
    if "content" in record:
        return _CONTENT.validate_json(record["content"])
    return _TOOL_RETURN.validate_json(record["tool_return"])


def _restored(stored: Json) -> Any:
    return from_plain(stored[0], ANY_ADAPTER, stored[1])


def _fields_of(deps: Any) -> dict[str, Any]:
    """Return the parts of the deps that a tool can change. A list or a set is one part, which has no name."""
    if isinstance(deps, dict) and all(isinstance(name, str) for name in deps):
        return deps
    if isinstance(deps, dict | list | set):
        return {"": deps}
    slots = [name for kind in type(deps).__mro__ for name in getattr(kind, "__slots__", ()) if name[:2] != "__"]
    return getattr(deps, "__dict__", {}) | {name: getattr(deps, name) for name in slots if hasattr(deps, name)}


def _stored_fields(deps: object) -> dict[str, Json]:
    """Return those fields of the deps that are data. A client or a connection is left out."""
    stored = {}
    for name, value in _fields_of(deps).items():
        with suppress(Unstorable):
            stored[name] = list(write_value(value, name))
    return stored


def _set_field(deps: Any, name: str, stored: Json) -> None:
    if not name and isinstance(deps, dict | list | set):
        deps.clear()
        (deps.extend if isinstance(deps, list) else deps.update)(_restored(stored))
    elif isinstance(deps, dict) and stored is None:
        deps.pop(name, None)
    elif isinstance(deps, dict):
        deps[name] = _restored(stored)
    elif stored is None:
        vars(deps).pop(name, None)
    else:
        # The class may be frozen, while a list in it is not.
        object.__setattr__(deps, name, _restored(stored))
