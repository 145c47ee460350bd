"""Deliver events at least once and in order for each key, and handle each of them once behind the inbox."""

from stepwell.relay.message import Message
from stepwell.relay.routes import Route
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.relay.standalone import emit, first_delivery

__all__ = ["Message", "Route", "Sink", "Unavailable", "Undeliverable", "emit", "first_delivery"]
