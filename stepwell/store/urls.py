"""Read a database URL that libpq or SQLAlchemy would connect with, and write one for SQLAlchemy."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, unquote_plus

import psycopg
from psycopg import pq
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, make_url

from stepwell.errors import SetupError
from stepwell.store.failover import prefer_writable_host

Query = Mapping[str, Sequence[str]]

# Without these, a connection that goes silent hangs for as long as the kernel allows. A URL may override them.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "fallback_application_name": "stepwell",
}

_LIBPQ_NAMES = {option.keyword.decode() for option in pq.Conninfo.get_defaults()} | {"requiressl"}
_ASYNCPG_NAMES = {"ssl": "sslmode", "database": "dbname"}
# These are for SQLAlchemy or a driver, and say nothing of where or how to connect.
_IGNORED_NAMES = {"autocommit", "plugin", "prepare_threshold", "prepared_statement_cache_size"}

_SCHEME = re.compile(r"(?i)(postgres(?:ql)?(?:\+\w+)?)://")
_BEFORE_QUERY = re.compile(r"(?:[^@/]*@)?[^?]*")
_PORT_PATH_AND_QUERY = re.compile(r"\d*(,[^/]*)?/[^?]*\?.*=.*")
_HOST_AND_PORT = re.compile(r"(?:\[(.+)\]|([^:,]*)):(\d*)")
_SERVER_SWITCHES = re.compile(r"(?:\s*-(?:\w\s+)?(?:\\.|[^\s\\])++)*\s*")


def connection_parameters(url: str | URL) -> dict[str, Any]:
    """Return psycopg's connection arguments, whichever driver the URL names.

    Raise `SetupError` if the URL is malformed. The message never quotes the password.
    """
    parameters = _parse(url)
    if "@" in str(parameters.get("host", "")).lstrip("@") or not _are_ports(str(parameters.get("port", ""))):
        raise _unusable("its host or port is malformed")
    prefer_writable_host(parameters)
    return _DEFAULTS | parameters


def sqlalchemy_url(url: str | URL) -> str:
    """Return the URL in SQLAlchemy's form, with the driver psycopg, which serves sync and async engines alike."""
    query = {name: str(value) for name, value in connection_parameters(url).items()}
    user, password, database = (query.pop(name, None) for name in ("user", "password", "dbname"))
    if password and not user:
        query["password"] = password
    # SQLAlchemy wants a port for each host, where libpq lets one serve for all.
    if "port" in query and "," not in query["port"]:
        query["port"] = ",".join([query["port"]] * len(query.get("host", "").split(",")))
    # The host stays in the query, the only place for a socket folder or a list.
    written = URL.create("postgresql+psycopg", user, password, database=database, query=query)
    return written.render_as_string(hide_password=False)


def _parse(url: str | URL) -> dict[str, Any]:
    if isinstance(url, URL):
        if not _SCHEME.match(f"{url.drivername}://"):
            raise _unusable("it is not for Postgres")
        return _with_query(_parts_of(url), url.normalized_query)

    text = url.strip()
    if text.startswith(("'", '"')):
        text = text.strip("'\"")
    if not text:
        raise _unusable("it is empty")
    if not (found := _SCHEME.match(text)):
        return _parse_with_libpq(text)

    scheme, rest = found[1].lower(), text[found.end() :]
    parts, query = _split_with_sqlalchemy(scheme, rest) or _split_with_libpq(rest)
    values = defaultdict[str, list[str]](list)
    for pair in filter(None, query.split("&")):
        name, equals, value = pair.partition("=")
        if not equals:
            raise _unusable("one of its parameters has no value")
        if value:
            values[unquote(name)].append(_decode_query_value(name, value, names_driver="+" in scheme))
    return _with_query(parts, values)


def _split_with_sqlalchemy(scheme: str, rest: str) -> tuple[dict[str, Any], str] | None:
    """Return the parts before the query, and the query, or `None` if only libpq parses this URL correctly."""
    if scheme == "postgres":
        return None
    with suppress(ValueError):  # SQLAlchemy raises this for a list of ports.
        url = make_url(f"postgresql://{rest}")
        host = url.host or ""
        is_socket_folder = "%" in host
        is_libpqs_list = "," in host and ("+" not in scheme or ":" in host)
        # SQLAlchemy takes all that comes before an @ in the query for a user and a password.
        user, _, password = rest.partition("@")[0].partition(":")
        has_at_in_query = url.username is not None and ("?" in user or _PORT_PATH_AND_QUERY.fullmatch(password))
        if not (is_socket_folder or is_libpqs_list or has_at_in_query):
            after_password = rest.partition("@")[2] if url.password else rest
            return _parts_of(url), after_password.partition("?")[2]
    return None


def _split_with_libpq(rest: str) -> tuple[dict[str, Any], str]:
    before = _BEFORE_QUERY.match(rest)
    assert before
    return _parse_with_libpq(f"postgresql://{before[0]}"), rest[before.end() + 1 :]


def _parse_with_libpq(text: str) -> dict[str, Any]:
    try:
        return conninfo_to_dict(text)
    except (psycopg.ProgrammingError, UnicodeError):
        # libpq quotes what it cannot read, which may be the password.
        raise _unusable("it cannot be parsed") from None


def _parts_of(url: URL) -> dict[str, Any]:
    return {name: str(value) for name, value in url.translate_connect_args(username="user", database="dbname").items()}


def _decode_query_value(name: str, value: str, *, names_driver: bool) -> str:
    """Percent-decode a value, and read `+` as a space unless a plus is clearly meant.

    SQLAlchemy always reads `+` as a space, and libpq never does.
    """
    with_plus, with_space = unquote(value), unquote_plus(value)
    if name in ("password", "sslpassword") and not names_driver:
        return with_plus
    if name == "options" and not _SERVER_SWITCHES.fullmatch(with_space):
        return with_plus
    # Unlike `CallsMade.exists`, `os.path.exists` never raises.
    is_existing_path = "/" in with_plus and os.path.exists(with_plus)  # noqa: PTH110
    return with_plus if is_existing_path else with_space


def _with_query(parts: dict[str, Any], query: Query) -> dict[str, Any]:
    """Return the connection parameters that result from applying a URL's query to its other parts."""
    parameters = dict(parts)
    for given, values in query.items():
        name = _ASYNCPG_NAMES.get(given, given)
        if name in ("dsn", "conninfo"):
            parameters = _parse(values[-1]) | parameters
        elif name in ("host", "hostaddr", "port"):
            parameters[name] = ",".join(values)
        elif name in _LIBPQ_NAMES:
            parameters[name] = "require" if (given, values[-1]) == ("ssl", "true") else values[-1]
        elif name not in _IGNORED_NAMES:
            raise _unusable(f"libpq has no parameter {name!r}" if name.isidentifier() else "it cannot be parsed")

    # SQLAlchemy's way to list servers: host=one:5432&host=two:5433
    servers = [_host_and_port(server) for server in query.get("host", ())]
    if any(port is not None for _, port in servers):
        parameters["host"] = ",".join(host for host, _ in servers)
        if any(port for _, port in servers):
            parameters["port"] = ",".join(port or "" for _, port in servers)
    return parameters


def _host_and_port(server: str) -> tuple[str, str | None]:
    found = _HOST_AND_PORT.fullmatch(server)
    return (found[1] or found[2], found[3]) if found else (server, None)


def _are_ports(ports: str) -> bool:
    return all(not port or port.isdigit() for port in ports.split(","))


def _unusable(problem: str) -> SetupError:
    return SetupError(
        f"The database URL is not usable: {problem}. Write it as postgresql://user:password@host:5432/name, "
        "and percent-encode any @, / or % in the password."
    )
