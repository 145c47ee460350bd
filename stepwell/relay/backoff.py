"""Whether to try again, and after how long."""

import asyncio
import random
from collections.abc import Sequence

LONGEST_RETRY_AFTER = 24 * 3600.0


def backoff(failures: int, *, longest: float, error: BaseException | None = None) -> float:
    """Doubles from a tenth of a second, with jitter, and is never less than a server asked for."""
    return _asked(error) + min(longest, 0.1 * 2.0 ** min(failures, 20)) * random.uniform(0.5, 1)


def scheduled(delays: Sequence[float], failures: int, error: BaseException) -> float | None:
    """The schedule's delay after this many failures, with jitter, or `None` once the schedule is used up."""
    if failures > len(delays):
        return None
    return max(_asked(error), delays[failures - 1]) * random.uniform(1, 1.2)


def _asked(error: BaseException | None) -> float:
    return min(getattr(error, "retry_after", None) or 0.0, LONGEST_RETRY_AFTER)


def keep_going() -> bool:
    """For endless loops. A client library can swallow a cancel that lands as its call ends; this raises it again."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
    return True
