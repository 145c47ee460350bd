"""Read the errors that sinks, sources and handlers raise."""

import re

from stepwell.store.errors import describe
from stepwell.timing.retry import LONGEST_RETRY_AFTER


def describe_failure(error: BaseException) -> str:
    """Describe an error for an operator, leaving out the names of the relay's own exception classes."""
    return re.sub(r"^(Undeliverable|Unavailable|Gone|HandlersFailed): ", "", describe(error))


def requested_delay(error: BaseException) -> float:
    """Return the seconds that the destination asked the relay to wait, or zero if it did not ask."""
    return min(getattr(error, "retry_after", None) or 0.0, LONGEST_RETRY_AFTER)
