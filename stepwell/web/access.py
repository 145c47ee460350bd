"""Authenticate a request by its bearer token, its session cookie or a proxy's header."""

import hashlib
import hmac
import ipaddress
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Self

from starlette.requests import HTTPConnection

from stepwell.errors import SetupError
from stepwell.text.escaping import printable

SESSION_COOKIE = "stepwell_session"
SESSION_LIFETIME = timedelta(hours=12)
MIN_SECRET_LENGTH = 16


@dataclass(frozen=True)
class Person:
    """An authenticated user, and whether they may read sagas and decide approvals."""

    name: str
    may_read: bool = True
    may_decide: bool = False


@dataclass(frozen=True)
class Session:
    """A browser's sign-in. It is valid only while the table `stepwell.web_sessions` has its id."""

    id: str
    person: Person
    cookie: str = field(repr=False)


@dataclass(frozen=True)
class Token:
    """A secret that identifies one person."""

    person: Person
    secret: str = field(repr=False)

    def session(self, session_id: str | None = None) -> Session:
        """Return the session with this id, or a new session, signed with this token.

        The cookie does not reveal the token, and stops working when the token is removed.
        """
        session_id = secrets.token_hex(16) if session_id is None else session_id
        signature = hmac.new(_bytes(self.secret), _bytes(f"session id {session_id}"), hashlib.sha256).hexdigest()
        return Session(session_id, self.person, f"{session_id}.{signature}")


@dataclass(frozen=True)
class Proxy:
    """An authenticating reverse proxy, which names the user in a header and is trusted by its address."""

    header: str
    networks: list[ipaddress.IPv4Network | ipaddress.IPv6Network]
    readers: set[str]
    deciders: set[str]

    def person(self, request: HTTPConnection) -> Person | None:
        """Return the person whom the header names, or `None` if the request did not come through the proxy."""
        names = request.headers.getlist(self.header)
        # A repeated header would mean that the proxy passed on the caller's own.
        if not self._is_from_proxy(request) or len(names) != 1 or not names[0].strip():
            return None
        name = names[0].encode("latin-1").decode(errors="replace").strip()
        matching_entries = {name.lower(), "*"}
        may_decide = bool(matching_entries & self.deciders)
        may_read = may_decide or bool(matching_entries & self.readers)
        return Person(printable(name, 200), may_read, may_decide)

    def _is_from_proxy(self, request: HTTPConnection) -> bool:
        if not request.client:
            return False
        peer = ipaddress.ip_address(request.client.host)
        peer = getattr(peer, "ipv4_mapped", None) or peer
        return any(peer in network for network in self.networks)


@dataclass(frozen=True)
class Access:
    """The credentials that the server accepts."""

    tokens: list[Token]
    proxy: Proxy | None = None

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Self:
        """Read the credentials from environment variables, or raise `SetupError` if they are missing or malformed."""
        entries = _read_list(environment, "STEPWELL_TOKENS")
        tokens = [_parse_token(number, entry) for number, entry in enumerate(entries, 1)]
        if len({token.secret for token in tokens}) < len(tokens):
            raise SetupError("Two of STEPWELL_TOKENS have one secret, so a decision could not say who made it.")
        proxy = _read_proxy(environment)
        if not (tokens or proxy):
            raise SetupError("Nobody could sign in. Set STEPWELL_TOKENS=NAME:decide:SECRET, or STEPWELL_PROXY_HEADER.")
        return cls(tokens, proxy)

    def token(self, secret: str) -> Token | None:
        """Return the token that has this secret, if there is one."""
        return next((token for token in self.tokens if _secrets_match(token.secret, secret)), None)

    def person(self, request: HTTPConnection) -> Person | None:
        """Return the person whom the request's bearer token or the proxy identifies."""
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (token := self.token(secret.strip())):
            return token.person
        return self.proxy.person(request) if self.proxy else None

    def session(self, request: HTTPConnection) -> Session | None:
        """Return the session in the request's cookie, if a token signed it. The session may have ended since."""
        cookie = request.cookies.get(SESSION_COOKIE, "")
        candidates = (token.session(cookie.partition(".")[0]) for token in self.tokens)
        return next((session for session in candidates if _secrets_match(session.cookie, cookie)), None)


def _read_list(environment: Mapping[str, str], name: str, default: str = "") -> list[str]:
    """Split a variable at commas and whitespace, ignoring any quotes around it."""
    return re.findall(r"[^\s,]+", environment.get(name, "").strip().strip("'\"") or default)


def _read_proxy(environment: Mapping[str, str]) -> Proxy | None:
    header = _read_list(environment, "STEPWELL_PROXY_HEADER")
    if not header:
        return None
    addresses = _read_list(environment, "STEPWELL_PROXY_FROM", "127.0.0.1 ::1")
    try:
        networks = [ipaddress.ip_network(address, strict=False) for address in addresses]
    except ValueError as error:
        raise SetupError(f"STEPWELL_PROXY_FROM must list addresses or networks: {error}") from None
    readers = {name.lower() for name in _read_list(environment, "STEPWELL_PROXY_READERS")}
    deciders = {name.lower() for name in _read_list(environment, "STEPWELL_PROXY_DECIDERS")}
    if not (readers or deciders):
        raise SetupError("Say whom the proxy may let in, with STEPWELL_PROXY_READERS or _DECIDERS.")
    return Proxy(header[0], networks, readers, deciders)


def _parse_token(number: int, text: str) -> Token:
    match = re.fullmatch(r"(?P<name>[^:]{1,200}):(?P<role>read|decide):(?P<secret>.+)", text)
    if not match or len(match["secret"]) < MIN_SECRET_LENGTH:
        raise SetupError(
            f"Token {number} of STEPWELL_TOKENS must be NAME:read:SECRET or NAME:decide:SECRET, with a secret of at "
            f"least {MIN_SECRET_LENGTH} characters and no spaces. Make one with: openssl rand -hex 24"
        )
    return Token(Person(printable(match["name"]), may_decide=match["role"] == "decide"), match["secret"])


def _secrets_match(expected: str, given: str) -> bool:
    return hmac.compare_digest(_bytes(expected), _bytes(given))


def _bytes(text: str) -> bytes:
    return text.encode(errors="replace")
