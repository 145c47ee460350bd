"""Who is asking, and what they may do."""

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
SHORTEST_SECRET = 16


@dataclass(frozen=True)
class Person:
    name: str
    may_read: bool = True
    may_decide: bool = False


@dataclass(frozen=True)
class Session:
    """It counts only while `stepwell.web_sessions` has its id."""

    id: str
    person: Person
    cookie: str = field(repr=False)


@dataclass(frozen=True)
class Token:
    person: Person
    secret: str = field(repr=False)

    def session(self, session_id: str | None = None) -> Session:
        """A new one by default. Its cookie is void once the token is withdrawn, and does not give the token away."""
        session_id = secrets.token_hex(16) if session_id is None else session_id
        signature = hmac.new(_bytes(self.secret), _bytes(f"session id {session_id}"), hashlib.sha256).hexdigest()
        return Session(session_id, self.person, f"{session_id}.{signature}")


@dataclass(frozen=True)
class Proxy:
    header: str
    networks: list[ipaddress.IPv4Network | ipaddress.IPv6Network]
    readers: set[str]
    deciders: set[str]

    def person(self, request: HTTPConnection) -> Person | None:
        names = request.headers.getlist(self.header)
        peer = ipaddress.ip_address(request.client.host) if request.client else None
        peer = getattr(peer, "ipv4_mapped", None) or peer
        # Two of the header would mean that the proxy passed on the caller's own.
        if len(names) != 1 or not names[0].strip() or not any(peer in network for network in self.networks if peer):
            return None
        name = names[0].encode("latin-1").decode(errors="replace").strip()
        may_decide = bool({name.lower(), "*"} & self.deciders)
        return Person(printable(name, 200), may_decide or bool({name.lower(), "*"} & self.readers), may_decide)


@dataclass(frozen=True)
class Access:
    tokens: list[Token]
    proxy: Proxy | None = None

    @classmethod
    def configured(cls, environment: Mapping[str, str]) -> Self:
        def listed(name: str, default: str = "") -> list[str]:
            return re.findall(r"[^\s,]+", environment.get(f"STEPWELL_{name}", "").strip().strip("'\"") or default)

        tokens, proxy = [_token(place, one) for place, one in enumerate(listed("TOKENS"), 1)], None
        if len({token.secret for token in tokens}) < len(tokens):
            raise SetupError("Two of STEPWELL_TOKENS have one secret, so a decision could not say who made it.")
        if header := listed("PROXY_HEADER"):
            try:
                networks = [ipaddress.ip_network(one, strict=False) for one in listed("PROXY_FROM", "127.0.0.1 ::1")]
            except ValueError as error:
                raise SetupError(f"STEPWELL_PROXY_FROM must list addresses or networks: {error}") from None
            readers, deciders = ({name.lower() for name in listed(f"PROXY_{one}")} for one in ("READERS", "DECIDERS"))
            if not (readers or deciders):
                raise SetupError("Say whom the proxy may let in, with STEPWELL_PROXY_READERS or _DECIDERS.")
            proxy = Proxy(header[0], networks, readers, deciders)
        if not (tokens or proxy):
            raise SetupError("Nobody could sign in. Set STEPWELL_TOKENS=NAME:decide:SECRET, or STEPWELL_PROXY_HEADER.")
        return cls(tokens, proxy)

    def token(self, secret: str) -> Token | None:
        return next((one for one in self.tokens if hmac.compare_digest(_bytes(one.secret), _bytes(secret))), None)

    def person(self, request: HTTPConnection) -> Person | None:
        """Whom a bearer token or the proxy names."""
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (token := self.token(secret.strip())):
            return token.person
        return self.proxy.person(request) if self.proxy else None

    def session(self, request: HTTPConnection) -> Session | None:
        """The one whose cookie this request has, if a token signed it. It may have ended since."""
        cookie = request.cookies.get(SESSION_COOKIE, "")
        candidates = (token.session(cookie.partition(".")[0]) for token in self.tokens)
        return next((one for one in candidates if hmac.compare_digest(_bytes(one.cookie), _bytes(cookie))), None)


def _token(place: int, text: str) -> Token:
    found = re.fullmatch(r"([^:]{1,200}):(read|decide):(.+)", text)
    if not found or len(found[3]) < SHORTEST_SECRET:
        raise SetupError(
            f"Token {place} of STEPWELL_TOKENS must be NAME:read:SECRET or NAME:decide:SECRET, with a secret of at "
            f"least {SHORTEST_SECRET} characters and no spaces. Make one with: openssl rand -hex 24"
        )
    return Token(Person(printable(found[1]), may_decide=found[2] == "decide"), found[3])


def _bytes(text: str) -> bytes:
    return text.encode(errors="replace")
