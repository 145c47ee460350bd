"""`stepwell serve`: the page in a real browser, the API and the codec."""

import asyncio
import os
import shutil
import signal
from contextlib import asynccontextmanager
from pathlib import Path

import httpx
import pytest
from playwright.async_api import async_playwright, expect

from stepwell import SetupError
from stepwell.local.process import free_port, is_free
from stepwell.testing import eventually
from stepwell.web import api, approvals, pages, server
from stepwell.web.access import Access
from tests.apps.configured import new_key, readable
from tests.apps.shop import UNTOUCHED, books, large_order, stock
from tests.conftest import BIN, command, servers_of
from workers.main import app

DECIDE, READ = "a-secret-that-decides", "a-secret-that-only-reads"
TOKENS = {"STEPWELL_TOKENS": f"ops:decide:{DECIDE}, auditor:read:{READ}"}
UI = "http://127.0.0.1:8233"
HTML = "<img src=x onerror=alert(1)><b>&amp;"
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
def stepwell_app(configured):
    return app


@pytest.fixture
def shop(stepwell_client):
    stock(stepwell_client.database)
    return stepwell_client


async def waiting(shop, order, saga_id="test"):
    async with shop.worker(max_cached_workflows=0):
        handle = await shop.start("OrderWorkflow", order, id=saga_id)
        return handle, (await shop.waiting(saga_id))["shipment"]


@asynccontextmanager
async def served(shop, **settings):
    runtime = shop.app.plugin(shop.database.url).runtime
    web = server.create_app(approvals.ApprovalService(runtime, Access.from_environment(TOKENS | settings), UI))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(web), base_url="http://stepwell.test") as client:
        yield client
    await runtime.database.close()


async def serve(shop, background):
    port = free_port()
    settings = servers_of(shop) | TOKENS | {"STEPWELL_TEMPORAL_UI": UI, "TEMPORAL_ADDRESS": f"127.0.0.1:{free_port()}"}
    process = background(BIN / "stepwell", "serve", "--address", port, **settings)
    await eventually(lambda: not is_free(port))
    return process, f"http://127.0.0.1:{port}"


def bearer(secret):
    return {"authorization": f"Bearer {secret}"}


def decisions(shop):
    return shop.database.sql(
        "SELECT saga_id, outcome, decided_by, reason FROM stepwell.approvals ORDER BY requested_at"
    )


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
async def test_orders_are_approved_and_rejected_in_a_browser_with_temporal_out_of_reach(shop, background, tmp_path):
    """Set SCREENSHOTS to a folder to keep pictures."""
    pictures, odd_id = Path(os.environ.get("SCREENSHOTS", tmp_path)), f"order/{HTML}?#"
    shop.database.sql("INSERT INTO inventory VALUES (%s, 100)", HTML)
    plain, _ = await waiting(shop, large_order("1001"), "order-1001")
    odd, _ = await waiting(shop, large_order("1002", sku=HTML), odd_id)
    process, url = await serve(shop, background)

    async with async_playwright() as playwright:
        page = await (await playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)).new_page()
        complaints = []
        page.on("dialog", complaints.append)

        async def check_layout(name):
            for device, width in (("phone", 375), ("desktop", 1100)):
                await page.set_viewport_size({"width": width, "height": 640})
                assert await page.evaluate("document.documentElement.scrollWidth") <= width
                await page.screenshot(path=pictures / f"{name}-{device}.png", full_page=True)

        await page.goto(url)
        await page.get_by_label("Token").fill(f" {DECIDE} ")
        await page.get_by_role("button", name="Sign in").click()
        await expect(page.locator("article")).to_have_count(2)
        page.on("console", complaints.append)
        await check_layout("approvals")
        card = page.locator("article").last
        await expect(card.locator("td").first).to_have_text(HTML)
        await card.get_by_label("Reason").fill(HTML)
        await card.get_by_role("button", name="Reject").click()
        await expect(page.locator(".timeline")).to_contain_text(f"rejected by ops: {HTML}")
        assert await page.locator("img, b").count() == 0
        await page.get_by_text("All approvals").click()
        await page.get_by_role("button", name="Approve").click()
        await expect(page.locator(".timeline")).to_contain_text("approved by ops")

        assert decisions(shop) == [("order-1001", "approved", "ops", None), (odd_id, "rejected", "ops", HTML)]
        async with shop.worker(), shop.relay():
            assert [(await handle.result())["status"] for handle in (plain, odd)] == ["completed", "cancelled"]
        await page.reload()
        link = await page.get_by_text("History in Temporal").get_attribute("href")
        assert link == f"{UI}/namespaces/{shop.client.namespace}/workflows/order-1001"
        await page.get_by_text("All approvals").click()
        await page.get_by_role("link", name=odd_id).click()
        await expect(page.locator(".timeline")).to_contain_text("PaymentRefunded.v1")
        await check_layout("timeline")
        assert complaints == []
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_label("Token")).to_be_visible()

    process.send_signal(signal.SIGTERM)
    await eventually(lambda: process.poll() == 0)
    assert DECIDE not in process.log.read_text()
    assert books(shop.database) == (850, 80)


@pytest.mark.slow
async def test_each_route_refuses_a_missing_or_wrong_credential_and_deciding_refuses_a_reader(shop):
    _, approval = await waiting(shop, large_order())
    routes = [(method, route.path) for route in api.router.routes + pages.router.routes for method in route.methods]
    decision = {"saga_id": "test", "id": approval, "approved": True}
    form = {"saga_id": "test", "id": approval, "verdict": "approve", "stepwell_form": "f"}
    strangers = [{}, bearer("wrong"), bearer(""), {"cookie": "stepwell_session=99999999999.00"}, {"x-user": "ops"}]

    async with served(shop) as client:
        for method, path in [*routes, ("GET", "/openapi.json"), ("GET", "/unknown")]:
            url = path.replace("{saga_id:path}", "test").replace("{action}", "decode")
            for headers in strangers:
                cookie = f"stepwell_form=f; {headers.get('cookie', '')}"
                response = await client.request(method, url, headers=headers | {"cookie": cookie}, data=form)
                assert response.status_code == 401, (method, path, headers)
        assert [(await client.get(path)).status_code for path in ("/healthz", "/readyz")] == [200, 200]

        reader = bearer(READ) | {"cookie": "stepwell_form=f"}
        assert (await client.post("/api/decisions", headers=reader, json=decision)).status_code == 403
        assert (await client.post("/decide", headers=reader, data=form)).status_code == 403
        assert "Approve<" not in (await client.get("/", headers=reader)).text
        [listed] = (await client.get("/api/approvals", headers=reader)).json()
        assert (listed["id"], listed["subject"]["total"]) == (approval, "150.00")
        assert (await client.get("/api/sagas/test", headers=reader)).json()["saga"]["status"] == "waiting"
        assert "/api/decisions" in (await client.get("/openapi.json", headers=reader)).json()["paths"]
    assert (len(routes), decisions(shop)) == (12, [("test", None, None, None)])


@pytest.mark.slow
async def test_a_forged_form_or_a_bad_request_decides_nothing_and_a_decision_counts_once(shop):
    handle, approval = await waiting(shop, large_order())
    form = {"saga_id": "test", "id": approval, "verdict": "approve"}
    decision = {"saga_id": "test", "id": approval, "approved": False, "reason": "nul \0 and \x1b[2J"}

    async with served(shop) as client:

        async def status_of(**changes):
            return (await client.post("/api/decisions", headers=bearer(DECIDE), json=decision | changes)).status_code

        await client.get("/login", params={"token": DECIDE}, follow_redirects=True)
        signed = form | {"stepwell_form": client.cookies["stepwell_form"]}
        for fields, headers in [
            (form, {}),
            (signed, {"origin": "http://elsewhere.test"}),
            (signed, {"sec-fetch-site": "same-site"}),
        ]:
            assert (await client.post("/decide", data=fields, headers=headers)).status_code == 403
        bad = [{"reason": "x" * 70_000}, {"approved": "no"}, {"id": "other"}, {"saga_id": "\0"}, {"by": "another"}]
        assert [await status_of(**changes) for changes in bad] == [413, 422, 404, 404, 422]
        assert decisions(shop) == [("test", None, None, None)]

        assert [await status_of(), await status_of(), await status_of(approved=True)] == [200, 200, 409]
    await handle.signal("approve")  # which reaches the workflow before the relay's signal

    async with shop.worker():
        assert (await handle.result())["reason"] == "rejected"
    assert (books(shop.database), "\x1b" in decisions(shop)[0][3]) == (UNTOUCHED, False)


@pytest.mark.slow
async def test_a_proxys_header_counts_only_from_the_proxy_and_names_who_decided(shop):
    _, approval = await waiting(shop, large_order())
    decision = {"saga_id": "test", "id": approval, "approved": True}
    proxy = {
        "STEPWELL_PROXY_HEADER": "X-User",
        "STEPWELL_PROXY_READERS": "*",
        "STEPWELL_PROXY_DECIDERS": "Ada@shop.test",
    }

    async def status_of(*names, **settings):
        async with served(shop, **proxy | settings) as client:
            return (
                await client.post("/api/decisions", headers=[("x-user", n) for n in names], json=decision)
            ).status_code

    assert await status_of("ada@shop.test", STEPWELL_PROXY_FROM="10.0.0.0/8") == 401
    assert [await status_of("ada@shop.test", "bob"), await status_of("bob")] == [401, 403]
    assert (await status_of("ada@shop.test"), decisions(shop)) == (200, [("test", "approved", "ada@shop.test", None)])


async def sign_in(client, secret=DECIDE):
    """Return the headers of a browser that is signed in."""
    response = await client.get("/login", params={"token": secret})
    client.cookies.clear()
    return {"cookie": f"stepwell_form=f; stepwell_session={response.cookies['stepwell_session']}"}


async def test_signing_out_ends_that_session_and_no_other_on_every_server(shop):
    async with served(shop) as first, served(shop) as other:

        async def statuses(browser):
            return [(await client.get("/api/sagas", headers=browser)).status_code for client in (first, other)]

        laptop, phone = await sign_in(first), await sign_in(first)
        assert await statuses(laptop) == [200, 200]

        assert (await other.post("/logout", headers=laptop, data={"stepwell_form": "f"})).status_code == 303
        assert (await statuses(laptop), await statuses(phone)) == ([401, 401], [200, 200])

        await first.get("/login", params={"token": READ}, headers=phone)
        assert await statuses(phone) == [401, 401]


async def test_a_session_ends_with_its_time_or_its_token_and_its_id_alone_signs_nobody_in(shop):
    async with served(shop) as client, served(shop, STEPWELL_TOKENS=f"auditor:read:{READ}") as withdrawn:
        browser = await sign_in(client)
        only_id = {"cookie": f"stepwell_session={shop.database.value('SELECT id FROM stepwell.web_sessions')}."}
        asked = [(client, browser), (withdrawn, browser), (client, only_id)]
        assert [(await web.get("/", headers=headers)).status_code for web, headers in asked] == [200, 401, 401]

        shop.database.sql("UPDATE stepwell.web_sessions SET expires_at = expires_at - interval '12 hours'")
        assert (await client.get("/", headers=browser)).status_code == 401
        await sign_in(client)
        assert shop.database.value("SELECT count(*) FROM stepwell.web_sessions") == 1


async def test_a_sign_out_that_cannot_be_recorded_says_so(shop):
    async with served(shop) as client:
        browser = await sign_in(client)
        shop.database.sql("ALTER TABLE stepwell.web_sessions RENAME TO out_of_reach")

        response = await client.post("/logout", headers=browser, data={"stepwell_form": "f"})

        assert (response.status_code, "set-cookie" in response.headers) == (503, False)
        assert (await client.get("/healthz", headers=browser)).status_code == 200


@pytest.mark.parametrize("tokens", ["", "ops:decide:short", f"ops:write:{DECIDE}", f"a:read:{READ} b:read:{READ}"])
def test_it_does_not_start_without_a_sound_credential(tokens):
    with pytest.raises(SetupError, match="STEPWELL_TOKENS") as caught:
        Access.from_environment({"STEPWELL_TOKENS": tokens})

    assert "a-secret" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"STEPWELL_MASTER_KEYS": new_key()}])
async def test_temporals_cli_and_web_ui_read_payloads_through_the_codec(shop, background):
    _, url = await serve(shop, background)
    codec = ["--codec-endpoint", f"{url}/codec", "--codec-auth", f"Bearer {READ}"]
    start = ["--type", "BalanceWorkflow", "--task-queue", "shop", "--input", '{"account_id": "ada", "amount": "7.25"}']

    def temporal(verb, *words):
        return command("temporal", "workflow", verb, "--workflow-id", "test", *words, **servers_of(shop))

    async with shop.worker():
        assert "1007.25" in (await temporal("execute", *start, *codec)).stdout
    shown, hidden = await asyncio.gather(temporal("show", "-o", "json", *codec), temporal("show", "-o", "json"))

    found = [(done.returncode, b"1007.25" in readable(done.stdout.encode())) for done in (shown, hidden)]
    assert found == [(0, True), (0, False)]
    async with httpx.AsyncClient(trust_env=False) as client:
        for origin, status in ((UI, 200), ("http://elsewhere.test", 400)):
            asking = {"origin": origin, "access-control-request-method": "POST"}
            asking["access-control-request-headers"] = "content-type,x-namespace,authorization"
            assert (await client.options(f"{url}/codec/decode", headers=asking)).status_code == status
