from dataclasses import replace

from temporalio.client import Client

from stepwell import App
from tests.conftest import servers_of


def on(source, database, **parts):
    """The test's database, reached through a user's own engine or session factory."""

    class OnTheirs(App):
        def plugin(self, _url):
            return super().plugin(source)

    return replace(database, app=OnTheirs(**parts))


def with_app(database, **parts):
    """The test's database, with an app of just these parts."""
    return replace(database, app=App(**parts))


async def harness_with(harness, data_converter=None, **parts):
    """The test's servers, with an app of just these parts."""
    database = with_app(harness.database, **parts)
    client = await Client.connect(
        servers_of(harness)["TEMPORAL_ADDRESS"],
        namespace=harness.client.namespace,
        plugins=[database.app.plugin(database.url)],
        **{"data_converter": data_converter} if data_converter else {},
    )
    return replace(harness, app=database.app, database=database, client=client)
