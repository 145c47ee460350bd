"""Set and take back points of no return. One binds the scopes around its call, up to the first that is final."""

from collections.abc import Iterator

from stepwell.execution.commit import SagaCommit
from stepwell.protocol.keys import OUTERMOST, is_request, pending_effect
from stepwell.store import journal
from stepwell.store.journal import SagaRow
from stepwell.store.scopes import ScopeRow


def pass_point(commit: SagaCommit, *, is_certain: bool) -> None:
    """Make the commit's key a point of no return.

    A step `is_certain`, and takes the place of a request or an effect that may yet be declined.
    """
    for scope in _bound_scopes(commit):
        current = scope.no_return
        is_tentative = current and (is_request(current) or pending_effect(current) in commit.saga_row.pending)
        if not current or (is_certain and is_tentative):
            scope.no_return = commit.key


def take_back(commit: SagaCommit, key: str) -> None:
    """Free the scopes that a request or an effect had bound, now that it is known not to have happened."""
    for scope in _bound_scopes(commit):
        if scope.no_return == key:
            scope_key = scope.key if isinstance(scope, ScopeRow) else OUTERMOST
            scope.no_return = journal.other_point_of_no_return(commit.connection, commit.saga_row.id, scope_key, key)


def _bound_scopes(commit: SagaCommit) -> Iterator[ScopeRow | SagaRow]:
    for scope in commit.enclosing():
        yield scope
        if isinstance(scope, ScopeRow) and scope.is_final:
            return
