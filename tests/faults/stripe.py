"""Two stand-ins for Stripe, on loopback.

`KeyedStripe` follows Stripe's documented rules for idempotency keys, and fails as it is told. Unlike Stripe it charges
again when a payment is confirmed twice, so that a blind repeat shows. It has Stripe's range of amounts in US dollars, a
card that needs `off_session`, and payments and refunds that end later. localstripe is a public fake that ignores keys.
"""

import asyncio
import json
import threading
import time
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
    needs_off_session = "pm_card_authenticationRequiredSetupForOffSession"
    needs_its_holder = "pm_card_authenticationRequired"
    slow = "pm_card_processing"
    spent = "pm_card_usedOnceWithNoCustomer"

    def __init__(self):
        self.url = None
        self.intents, self.charges, self.refunds = {}, [], []
        self.least_cents = 50
        self.refunds_begin_as = []
        """The first status of each of the next refunds, where that is not `succeeded`."""
        self.keys = {}
        """Each key's request, and its stored answer, or `None` while that is being made."""
        self.faults = defaultdict(list)
        """By the last word of a POST's path."""
        self.requests = []
        """Each POST: that word, its key and the status that it got."""
        self._lock = threading.Lock()

    def books(self, intent):
        """What was charged, and what was refunded or is being refunded, in cents."""
        standing = [refund for refund in self.refunds if refund["status"] not in ("failed", "canceled")]
        refunded = [refund["amount"] for refund in standing if refund["payment_intent"] == intent]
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
            return self._open(int(fields["amount"]), fields["payment_method"])
        if path[-1] == "confirm":
            return self._confirm(self.intents[path[1]], is_off_session=fields.get("off_session", "").lower() == "true")
        charged, refunded = self.books(fields["payment_intent"])
        left = sum(charged) - sum(refunded)
        if not left:
            return _error(400, "The charge has already been refunded.", code="charge_already_refunded")
        if int(fields.get("amount", left)) > left:
            return _error(400, "That is more than is left.", type="invalid_request_error", param="amount")
        metadata = {name[len("metadata[") : -1]: value for name, value in fields.items() if name.startswith("metadata")}
        return 200, dict(self.refund(fields["payment_intent"], int(fields.get("amount", left)), **metadata))

    def _open(self, amount, card):
        if not self.least_cents <= amount <= 99_999_999:
            code = "amount_too_small" if amount < self.least_cents else "amount_too_large"
            return _error(400, "The amount is out of range.", type="invalid_request_error", code=code, param="amount")
        if card == self.spent:
            return _error(400, "It may not be used again.", type="invalid_request_error", param="payment_method")
        intent = {"id": f"pi_{len(self.intents)}", "object": "payment_intent", "status": "requires_confirmation"}
        self.intents[intent["id"]] = intent | {"amount": amount, "card": card, "created": int(time.time())}
        return 200, intent

    def _confirm(self, intent, *, is_off_session):
        card = intent["card"]
        if card in (self.needs_off_session, self.needs_its_holder) and not is_off_session:
            intent["status"] = "requires_action"
        elif card in (self.declined, self.needs_its_holder):
            intent["status"] = "requires_payment_method"
            code = "card_declined" if card == self.declined else "authentication_required"
            return _error(402, "Your card was declined.", type="card_error", code=code)
        elif card == self.slow:
            intent["status"] = "processing"
        else:
            self.succeed(intent["id"])
        return 200, dict(intent)

    def succeed(self, intent):
        self.intents[intent]["status"] = "succeeded"
        self.charges.append(intent)

    def refund(self, intent, amount, **metadata):
        """Gives the refund itself, so that a test can change its status."""
        status = self.refunds_begin_as.pop(0) if self.refunds_begin_as else "succeeded"
        refund = {"id": f"re_{len(self.refunds)}", "object": "refund", "status": status, "metadata": metadata}
        self.refunds.append(refund | {"payment_intent": intent, "amount": amount, "created": int(time.time())})
        return self.refunds[-1]

    def _get(self, path, fields):
        if path[0] == "payment_methods" and path[1].startswith("pm_card"):
            return 200, {"id": path[1], "object": "payment_method", "customer": None}
        if path[0] == "payment_intents":
            return 200, self.intents[path[1]]
        if path[0] == "refunds":
            found = [refund for refund in self.refunds if refund["payment_intent"] == fields["payment_intent"]]
            return 200, {"object": "list", "data": found[::-1], "has_more": False, "url": "/v1/refunds"}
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
        from localstripe import resources

        # Unlike Stripe, it knows `off_session` only when a payment is created. Its server reads the routes on import.
        def confirm(id, off_session=None, **fields):
            return resources.PaymentIntent._api_confirm(id, **fields)

        resources.extra_apis[:] = [
            (method, path, confirm if path == "/v1/payment_intents/{id}/confirm" else function)
            for method, path, function in resources.extra_apis
        ]
        from localstripe import server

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
