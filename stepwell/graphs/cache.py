"""Keep the result of an `@task` that has run a step out of LangGraph's cache, where it would outlive its undo."""

from collections.abc import Mapping, Sequence
from typing import Any

from langgraph.cache.base import BaseCache, FullKey, Namespace

from stepwell.errors import Cause
from stepwell.execution.event_loop import await_on, block_on
from stepwell.graphs.step_calls import StepCalls, cached_step
from stepwell.graphs.stopping import StopSignal

Entries = Mapping[FullKey, tuple[Any, int | None]]


class GuardedCache(BaseCache[Any]):
    """A graph's own cache. A task's `CachePolicy` shows only here, when its result is about to be stored."""

    def __init__(self, cache: BaseCache[Any], calls: StepCalls, stop: StopSignal) -> None:
        super().__init__(serde=cache.serde)
        self._cache, self._calls, self._stop = cache, calls, stop

    def get(self, keys: Sequence[FullKey]) -> dict[FullKey, Any]:
        return self._cache.get(keys)

    async def aget(self, keys: Sequence[FullKey]) -> dict[FullKey, Any]:
        return await self._cache.aget(keys)

    def set(self, pairs: Entries) -> None:
        block_on(self._calls.loop, self._check(pairs), "Use the cache's aset() in an `async def`.")
        self._cache.set(pairs)

    async def aset(self, pairs: Entries) -> None:
        await await_on(self._calls.loop, self._check(pairs))
        await self._cache.aset(pairs)

    def clear(self, namespaces: Sequence[Namespace] | None = None) -> None:
        self._cache.clear(namespaces)

    async def aclear(self, namespaces: Sequence[Namespace] | None = None) -> None:
        await self._cache.aclear(namespaces)

    async def _check(self, pairs: Entries) -> None:
        for namespace, _ in pairs:
            # The namespace ends in the node's name, or in the task's module and name.
            if (name := namespace[-1].rpartition(".")[2]) in self._calls.callers:
                self._stop.abort(Cause("failed", "UnsafeStep", cached_step(name)))
