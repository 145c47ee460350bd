"""`stepwell audit`."""

import json
import sys
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import typer
from sqlalchemy import Connection

from stepwell.cli.output import print_json, say, show_progress
from stepwell.cli.servers import migrated_database
from stepwell.errors import SetupError
from stepwell.ops import history
from stepwell.ops.audit import Audit, ChainHead, audit
from stepwell.store import archive, queries

# A workflow's last checkpoint and its end are separate commits, so sagas that have just changed are skipped.
_MIN_IDLE_TIME = timedelta(seconds=2)


def audit_chains(saga_id: str | None, against: Path | None, *, print_digest: bool, as_json: bool) -> None:
    """Audit one saga or all of them, optionally against an earlier digest, and exit with 1 on a problem."""
    earlier = _read_digest(against) if against else {}
    count, findings = 0, []
    with migrated_database() as connection:
        if (
            saga_id is not None
            and saga_id not in earlier
            and not queries.summary(connection, history.storable_id(saga_id))
        ):
            raise history.no_such_saga(saga_id)
        for count, name in enumerate(_all_saga_ids(connection, set(earlier)) if saga_id is None else [saga_id], 1):
            found = audit(connection, name, earlier.get(name))
            connection.rollback()
            show_progress(count)
            if found.problem or not found.seal:
                findings.append(found)
            elif print_digest:
                typer.echo(json.dumps([found.seal.saga_id, found.seal.seq, found.seal.key]))
    if print_digest and not findings:
        typer.echo(json.dumps({"sagas": count}))
    _report(count, findings, as_json=as_json, to_stderr=print_digest)


def audit_shadow(sample: int, *, as_json: bool) -> None:
    """Compare a sample of last checkpoints with Temporal's outcomes, and exit with 1 on a problem."""
    from stepwell.app import App
    from stepwell.cli.temporal import with_client
    from stepwell.ops.operations import runtime_of
    from stepwell.ops.shadow import compare

    found = with_client(App(), lambda client: compare(runtime_of(client).database, client, sample, _MIN_IDLE_TIME))
    _report(len(found), [finding for finding in found if finding.problem], as_json=as_json)


def _all_saga_ids(connection: Connection, expected: set[str]) -> Iterator[str]:
    """Yield the id of every saga, then the ids that should have a saga's row and have none."""
    expected, after = expected | set(archive.orphaned_ids(connection)), ""
    while ids := archive.ids_after(connection, after, limit=1000):
        yield from ids
        expected.difference_update(ids)
        after = ids[-1]
    yield from sorted(expected)


def _read_digest(path: Path) -> dict[str, ChainHead]:
    content = path.read_bytes()
    try:
        lines = content.decode(json.detect_encoding(content)).splitlines()
        *heads, end = (json.loads(line) for line in lines if line.strip())
        if end != {"sagas": len(heads)}:
            raise ValueError
        return {str(saga_id): ChainHead(saga_id, int(seq), key) for saga_id, seq, key in heads}
    except (ValueError, TypeError):
        raise SetupError(f"{path} is not the whole output of `stepwell audit --digest`.") from None


def _report(count: int, findings: list[Audit], *, as_json: bool, to_stderr: bool = False) -> None:
    if as_json:
        print_json({"checked": count, "problems": {finding.saga_id: finding.problem for finding in findings}})
    else:
        for finding in findings:
            say(f"{finding.saga_id}: {finding.problem}", err=to_stderr)
        say(f"Checked: {count:,}. With a problem: {len(findings):,}.", err=to_stderr)
    if findings:
        sys.exit(1)
