"""The built-in sinks and sources, which are chosen by the scheme of a URL.

A sink for one application needs no change here: subclass `stepwell.relay.Sink` and pass an instance to `Route`.

To add a built-in sink, say for `nats://` URLs, change these places:

1. Write `nats.py` in this folder, with a subclass of `Sink` whose constructor takes an `Address`, and end the module
   with `open_sink = NatsSink`. For `stepwell consume`, also subclass `Source`, set `open_source` to that class, and
   add the scheme to the error message of `open_source` below. `redis.py` is a short example of both.
2. Add the scheme to `MODULE_BY_SCHEME` in `address.py`. If a query parameter chooses the destination, as `stream`
   does for Redis, add it to `_DESTINATION_OPTIONS` there, so that it becomes part of the sink's name.
3. In `pyproject.toml`, add an extra with the module's name for the client library, and list it in the extra `all`.
   Then pin the library with `make constraints`.
4. Add a test server to `tests/faults/brokers.py`, and its name to the kinds in `tests/relay/test_sinks.py`.
5. Add the URL to the table of sinks in the docs, and a source to the help in `cli/commands/events.py`.

A broker's module is imported by name, and only when its URL is used, because its client library is optional.
import-linter cannot see that import. So a broker's module imports from `address.py` and never from this module, and
`tests/relay/test_broker_modules.py` checks that no cycle results.
"""

from importlib import import_module
from types import ModuleType
from typing import cast

from stepwell.errors import MissingExtra, SetupError
from stepwell.relay.brokers.address import MODULE_BY_SCHEME, Address
from stepwell.relay.brokers.temporal import Connect, TemporalSink
from stepwell.relay.sink import Sink
from stepwell.relay.source import Source

__all__ = ["Address", "import_broker", "open_sink", "open_source"]


def open_sink(address: Address, temporal: Connect) -> Sink:
    """Create the sink for a URL. Only a `temporal:` sink uses `temporal`."""
    if address.scheme == "temporal":
        return TemporalSink(address, temporal)
    return cast(Sink, import_broker(address).open_sink(address))


def open_source(address: Address, group: str) -> Source:
    """Create the source for a URL, as a member of a consumer group."""
    module = import_broker(address)
    if not hasattr(module, "open_source"):
        raise SetupError(f"Events cannot be consumed from {address.scheme}: URLs. Use kafka:, redis: or sqs:.")
    return cast(Source, module.open_source(address, group))


def import_broker(address: Address) -> ModuleType:
    """Import the module for a URL's broker, or raise `MissingExtra` if its client library is not installed."""
    name = MODULE_BY_SCHEME[address.scheme]
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError:
        raise MissingExtra(name, f"The URL {address.name}") from None
