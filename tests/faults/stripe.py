"""Two stand-ins for Stripe, on loopback.

`KeyedStripe` follows Stripe's documented rules for idempotency keys, and fails as it is told. Unlike Stripe it charges
again when a payment is confirmed twice, so that a blind repeat shows. localstripe is a public fake that ignores keys.
"""

import asyncio
import json
import threading
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from urllib.parse import parse_qsl, urlsplit

import httpx

from stepwell.local.process import LOOPBACK, free_port
from tests.faults.http import http_server

API_KEY = "sk_test_stand_in"


def settings_for(provider, **others):
    timing = {"SHOP_EFFECT_TIMEOUT": "3s", "SHOP_EFFECT_SETTLING": "500ms"}
    return {"STRIPE_API_KEY": API_KEY, "STRIPE_API_BASE": provider.url, **timing, **provider.settings, **others}


@dataclass
class Fault:
    """What one request meets. With a `status` it is answered so; otherwise the connection is dropped."""

    status: int | None = None
    executes: bool = False
    is_stored: bool = False
    code: str | None = None
    retry_after: int | None = None
    held_until: threading.Event | None = None
    """Its client hears nothing, and it is carried out only then."""


def _error(status, message, **fields):
    return status, {"error": {"message": message, "type": "api_error"} | fields}


class KeyedStripe:
    settings = {}
    declined = "pm_card_chargeDeclined"

    def __init__(self):
        self.url = None
        self.intents, self.charges, self.refunds = {}, [], []
        self.keys = {}
        """Each key's request, and its stored answer, or `None` while that is being made."""
        self.faults = defaultdict(list)
        """By the last word of a POST's path."""
        self.requests = []
        """Each POST: that word, its key and the status that it got."""
        self._lock = threading.Lock()

    def books(self, intent):
        """What was charged, and what was refunded, in cents."""
        refunded = [refund["amount"] for refund in self.refunds if refund["payment_intent"] == intent]
        return [self.intents[one]["amount"] for one in self.charges if one == intent], refunded

    def count_charges(self):
        return len(self.charges)

    def statuses(self, word):
        return [status for name, _, status in self.requests if name == word]

    def answer(self, body, headers):
        url = urlsplit(headers[":path"])
        path, fields = url.path.split("/")[2:], dict(parse_qsl(body.decode() or url.query))
        if headers.get("Authorization") != f"Bearer {API_KEY}":
            return self._reply(*_error(401, "Invalid API Key provided: sk_test_****rong"))
        if headers[":method"] == "GET":
            return self._reply(*self._get(path, fields))
        key, faults = headers.get("Idempotency-Key"), self.faults[path[-1]]
        fault = faults.pop(0) if faults else None
        status, answer = self._post(key, (path, fields), fault)
        self.requests.append((path[-1], key, status))
        wait = {"Retry-After": fault.retry_after} if fault and fault.retry_after else {}
        return status and self._reply(status, answer, wait)

    def _post(self, key, request, fault):
        if fault and not (fault.executes or fault.is_stored):
            return _error(fault.status, "stopped before the idempotency layer")
        with self._lock:
            first, stored = self.keys.get(key, (None, None))
            if first is None:
                self.keys[key] = request, None
        if first is not None:
            if first != request:
                return _error(400, "the key was used with other parameters", type="idempotency_error")
            return stored or _error(409, "another request with this key is running", code="idempotency_key_in_use")
        if fault and fault.held_until:
            fault.held_until.wait(60)
        with self._lock:
            answer = self._execute(*request) if not fault or fault.executes else None
            answer = _error(fault.status, "something went wrong", code=fault.code) if fault and fault.status else answer
            self.keys[key] = request, answer
        return _error(None, "") if fault and not fault.status else answer

    def _execute(self, path, fields):
        if path == ["payment_intents"]:
            intent = {"id": f"pi_{len(self.intents)}", "object": "payment_intent", "status": "requires_confirmation"}
            self.intents[intent["id"]] = intent | {"amount": int(fields["amount"]), "card": fields["payment_method"]}
            return 200, intent
        if path[-1] == "confirm":
            intent = self.intents[path[1]]
            if intent["card"] == self.declined:
                intent["status"] = "requires_payment_method"
                return _error(402, "Your card was declined.", type="card_error", code="card_declined")
            intent["status"] = "succeeded"
            self.charges.append(intent["id"])
            return 200, dict(intent)
        charged, refunded = self.books(fields["payment_intent"])
        left = sum(charged) - sum(refunded)
        if not 0 < int(fields.get("amount", left)) <= left:
            return _error(
                400, "That is more than is left.", code="amount_too_large" if left else "charge_already_refunded"
            )
        return 200, self.refund(fields["payment_intent"], int(fields.get("amount", left)), key=fields["metadata[key]"])

    def refund(self, intent, amount, **metadata):
        refund = {"id": f"re_{len(self.refunds)}", "object": "refund", "status": "succeeded", "metadata": metadata}
        self.refunds.append(refund | {"payment_intent": intent, "amount": amount})
        return self.refunds[-1]

    def _get(self, path, fields):
        if path[0] == "payment_methods" and path[1].startswith("pm_card"):
            return 200, {"id": path[1], "object": "payment_method", "customer": None}
        if path[0] == "payment_intents":
            return 200, self.intents[path[1]]
        if path[0] == "refunds":
            found = [refund for refund in self.refunds if refund["payment_intent"] == fields["payment_intent"]]
            return 200, {"object": "list", "data": found, "has_more": False, "url": "/v1/refunds"}
        return _error(404, "No such object", code="resource_missing")

    def _reply(self, status, answer, headers=None):
        return status, {"content-type": "application/json"} | (headers or {}), json.dumps(answer).encode()


@contextmanager
def keyed_stripe():
    provider = KeyedStripe()
    with http_server(provider.answer) as port:
        provider.url = f"http://{LOOPBACK}:{port}"
        yield provider


class LocalStripe:
    settings = {"STRIPE_KEY_LIFETIME": "none"}

    def __init__(self):
        from aiohttp import web
        from localstripe import resources, server

        # It would write one file under /tmp for all that run on this machine, and listen on every interface.
        resources.Store.dump_to_disk = lambda _: None
        self._confirmed = []

        @web.middleware
        async def count(request, handler):
            if request.path.endswith("/confirm"):
                self._confirmed.append(request.path.split("/")[3])
            return await handler(request)

        server.app.middlewares.append(count)
        loop, runner, port = asyncio.new_event_loop(), web.AppRunner(server.app), free_port()
        threading.Thread(target=loop.run_forever, daemon=True).start()
        asyncio.run_coroutine_threadsafe(runner.setup(), loop).result()
        asyncio.run_coroutine_threadsafe(web.TCPSite(runner, LOOPBACK, port).start(), loop).result()
        self.url = f"http://{LOOPBACK}:{port}"
        self._http = httpx.Client(base_url=f"{self.url}/v1", auth=(API_KEY, ""), trust_env=False)
        card = {"number": "4000000000000341", "exp_month": "12", "exp_year": "2040", "cvc": "123"}
        self.declined = self._http.post("/payment_methods", json={"type": "card", "card": card}).json()["id"]

    def books(self, intent):
        # It refuses to confirm a payment twice, which would hide a blind repeat.
        assert self._confirmed.count(intent) <= 1
        charged = [charge["amount"] for charge in self._charges() if charge["payment_intent"] == intent]
        refunds = self._http.get("/refunds", params={"payment_intent": intent}).json()["data"] if charged else []
        return charged, [refund["amount"] for refund in refunds]

    def count_charges(self):
        return len(self._charges())

    def _charges(self):
        return [one for one in self._http.get("/charges", params={"limit": 10_000}).json()["data"] if one["paid"]]


local_stripe = cache(LocalStripe)
