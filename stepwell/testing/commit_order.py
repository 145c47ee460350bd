"""Make concurrent work commit in the order of an earlier run, so that a race ends as it did then."""

import time
from collections.abc import Sequence

from stepwell.timing.blocking import run_blocking

# A commit waits inside its transaction, which by default has 10 seconds.
_TIMEOUT_SECONDS = 8


class CommitOrder:
    """Holds back each fault point until the points before it in `order` have been reached."""

    def __init__(self, order: Sequence[str]) -> None:
        self._order = list(dict.fromkeys(order))
        self._reached: set[str] = set()

    def reached(self, point: str) -> None:
        """Record that a point has been reached."""
        self._reached.add(point)

    def wait_for_turn(self, point: str) -> None:
        """Block until all earlier points have been reached. A point that is not in the order comes last."""
        earlier = self._order[: self._order.index(point)] if point in self._order else self._order
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while self._order and not self._reached.issuperset(earlier):
            if time.monotonic() > deadline:
                self._order = []  # This run has taken another path, so nothing more is held back.
            run_blocking(lambda: time.sleep(0.01))
