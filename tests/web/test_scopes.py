"""A saga's scopes on its page and in the API."""

from tests.web.test_serve import READ, bearer, served


async def test_the_page_names_each_scope_and_keeps_its_key_as_text(stage):
    await stage.start("Play", [{"try scope <b>": ["add a", "refuse"]}, {"final open": ["ask ship"]}])
    await stage.waiting()

    async with served(stage) as client:
        page = (await client.get("/sagas/test", headers=bearer(READ))).text
        scopes = (await client.get("/api/sagas/test", headers=bearer(READ))).json()["scopes"]

    assert "Scopes: 1 undone, 1 running." in page
    assert ("scope &lt;b&gt; undoing" in page, "<b>" in page) == (True, False)
    assert [(scope["key"], scope["status"]) for scope in scopes] == [("<b>", "undone"), ("open", "running")]
