"""Tell final errors from outages, for a model's provider and for an MCP server."""

from dataclasses import dataclass

from pydantic_ai import exceptions

from stepwell.store.errors import describe

_FINAL_ERRORS = (exceptions.ModelRequestRejectedError, exceptions.ModelQuotaExceededError, exceptions.UserError)
_RETRYABLE_CLIENT_STATUSES = (408, 409, 429)
_MCP_CONNECTION_CLOSED, _MCP_TIMED_OUT = -32000, -32001


@dataclass(frozen=True)
class ModelFailure:
    """What a request's error means."""

    reason: str
    type: str | None = None
    """The type of the run's error. It is `None` if another request may succeed."""
    retry_after: float | None = None
    may_quote_key: bool = False


def classify_model_error(error: Exception) -> ModelFailure:
    """Return what an error from a request to a model means."""
    if isinstance(error, ExceptionGroup):
        # A FallbackModel raises a group, which is final only if the error of each of its models is.
        failures = [classify_model_error(member) for member in error.exceptions]
        chosen = next((failure for failure in failures if not failure.type), failures[0])
        return ModelFailure(chosen.reason, chosen.type, chosen.retry_after, any(one.may_quote_key for one in failures))
    status = getattr(error, "status_code", None)
    if status in (401, 403):
        return ModelFailure(f"the provider answered {status}. Check its API key", "ModelRejected", may_quote_key=True)
    is_bad_request = isinstance(status, int) and status // 100 == 4 and status not in _RETRYABLE_CLIENT_STATUSES
    if isinstance(error, _FINAL_ERRORS) or is_bad_request:
        return ModelFailure(describe(error), "ModelRejected")
    if isinstance(error, exceptions.ModelAPIError):
        return ModelFailure(describe(error), retry_after=error.retry_after)
    return ModelFailure(describe(error), None if is_connection_error(error) else "AgentFailed")


def is_connection_error(error: BaseException | None) -> bool:
    """Return whether an error, or one that caused it, says that a server could not be reached."""
    if error is None:
        return False
    if isinstance(error, BaseExceptionGroup):
        return all(map(is_connection_error, error.exceptions))
    # There are two packages that are called httpx, and neither need be installed.
    is_from_httpx = any(kind.__name__ == "TransportError" for kind in type(error).__mro__)
    if isinstance(error, ConnectionError) or is_from_httpx or lost_mcp_reply(error):
        return True
    return is_connection_error(error.__cause__)


def lost_mcp_reply(error: BaseException | None) -> BaseException | None:
    """Return the error behind this one that says that an MCP server's reply never came, if there is one.

    pydantic-ai turns it into a `ModelRetry`, and the model would repeat a call that may have been carried out.
    """
    if error is None:
        return None
    if isinstance(error, BaseExceptionGroup):
        return next(filter(None, map(lost_mcp_reply, error.exceptions)), None)
    # The package need not be installed, and its versions spell the class differently.
    is_from_mcp = any(kind.__name__ in ("MCPError", "McpError") for kind in type(error).__mro__)
    code = getattr(getattr(error, "error", None), "code", None) if is_from_mcp else None
    return error if code in (_MCP_CONNECTION_CLOSED, _MCP_TIMED_OUT) else lost_mcp_reply(error.__cause__)
