"""Let a plain `def` step or effect call `activity.heartbeat()`, as a plain activity can."""

from typing import Any

from temporalio import worker

from stepwell.store.database import EVENT_LOOP


class ThreadSafeHeartbeats(worker.Interceptor):
    """Its function runs on a thread of an async activity, whose heartbeats the SDK takes only on the event loop."""

    def intercept_activity(self, next: worker.ActivityInboundInterceptor) -> worker.ActivityInboundInterceptor:
        return _Inbound(next)


class _Inbound(worker.ActivityInboundInterceptor):
    def init(self, outbound: worker.ActivityOutboundInterceptor) -> None:
        super().init(_Outbound(outbound))


class _Outbound(worker.ActivityOutboundInterceptor):
    def heartbeat(self, *details: Any) -> None:
        if loop := EVENT_LOOP.get(None):
            loop.call_soon_threadsafe(self.next.heartbeat, *details)
        else:
            self.next.heartbeat(*details)
