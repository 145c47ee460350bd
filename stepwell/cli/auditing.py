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
from stepwell.ops.audit import Audit, Seal, audit
from stepwell.store import archive, queries

# A workflow's last checkpoint and its end are not one commit.
_QUIET_FOR = timedelta(seconds=2)


def audit_chains(saga_id: str | None, against: Path | None, *, print_digest: bool, as_json: bool) -> None:
    earlier = _read_digest(against) if against else {}
    count, findings = 0, []
    with migrated_database() as connection:
        if (
            saga_id is not None
            and saga_id not in earlier
            and not queries.summary(connection, history.storable(saga_id))
        ):
            raise history.no_such_saga(saga_id)
        for count, name in enumerate(_every_id(connection, set(earlier)) if saga_id is None else [saga_id], 1):
            found = audit(connection, name, earlier.get(name))
            connection.rollback()
            show_progress(count)
            if found.problem or not found.seal:
                findings.append(found)
            elif print_digest:
                typer.echo(json.dumps([found.seal.saga_id, found.seal.seq, found.seal.key]))
    if print_digest and not findings:
        typer.echo(json.dumps({"sagas": count}))
    _report(count, findings, as_json=as_json, aside=print_digest)


def audit_shadow(sample: int, *, as_json: bool) -> None:
    from stepwell.app import App
    from stepwell.cli.operations import operate
    from stepwell.ops.operations import runtime_of
    from stepwell.ops.shadow import compare

    found = operate(App(), lambda client: compare(runtime_of(client).database, client, sample, _QUIET_FOR))
    _report(len(found), [one for one in found if one.problem], as_json=as_json)


def _every_id(connection: Connection, expected: set[str]) -> Iterator[str]:
    expected, after = expected | set(archive.headless(connection)), ""
    while ids := archive.ids_after(connection, after, limit=1000):
        yield from ids
        expected.difference_update(ids)
        after = ids[-1]
    yield from sorted(expected)


def _read_digest(path: Path) -> dict[str, Seal]:
    content = path.read_bytes()
    try:
        lines = content.decode(json.detect_encoding(content)).splitlines()
        *seals, end = (json.loads(line) for line in lines if line.strip())
        if end != {"sagas": len(seals)}:
            raise ValueError
        return {str(saga_id): Seal(saga_id, int(seq), key) for saga_id, seq, key in seals}
    except (ValueError, TypeError):
        raise SetupError(f"{path} is not the whole output of `stepwell audit --digest`.") from None


def _report(count: int, findings: list[Audit], *, as_json: bool, aside: bool = False) -> None:
    if as_json:
        print_json({"checked": count, "problems": {one.saga_id: one.problem for one in findings}})
    else:
        for one in findings:
            say(f"{one.saga_id}: {one.problem}", err=aside)
        say(f"Checked: {count:,}. With a problem: {len(findings):,}.", err=aside)
    if findings:
        sys.exit(1)
