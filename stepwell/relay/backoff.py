"""Whether to try again, and after how long."""

import asyncio
import random

LONGEST_RETRY_AFTER = 3600.0


def backoff(failures: int, *, longest: float, error: BaseException | None = None) -> float:
    """Doubles from a tenth of a second, with jitter, and is never less than a server asked for."""
    asked = min(getattr(error, "retry_after", None) or 0.0, LONGEST_RETRY_AFTER)
    return asked + min(longest, 0.1 * 2.0 ** min(failures, 20)) * random.uniform(0.5, 1)


def keep_going() -> bool:
    """For endless loops. A client library can swallow a cancel that lands as its call ends; this raises it again."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
    return True
