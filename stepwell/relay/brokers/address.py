"""Parse the URL of a sink or a source."""

import hashlib
from urllib.parse import unquote, urlsplit

from stepwell.errors import SetupError
from stepwell.text.escaping import printable

MODULE_BY_SCHEME = {
    "kafka": "kafka",
    "redis": "redis",
    "rediss": "redis",
    "sqs": "sqs",
    "sqs+http": "sqs",
    "http": "webhooks",
    "https": "webhooks",
    "temporal": "temporal",
}
"""The module in this folder that serves each scheme. The extra that a module needs has the module's name."""

# These query parameters choose a destination, so they are part of a sink's name.
_DESTINATION_OPTIONS = ("stream", "task_queue", "workflow_id")
_SETTINGS = ("name", "types", "secret", "retries")


class Address:
    """The parsed URL of a sink or a source.

    Attributes:
        host: The host and port, without credentials.
        path: The path, unquoted and without its outer slashes.
        options: The query parameters, which configure the broker's client.
        settings: The parameters after `#`, which configure Stepwell and are never sent anywhere.
        secrets: Every value of the setting `secret`, which may be repeated.
    """

    def __init__(self, url: str) -> None:
        try:
            self.parts = urlsplit(url.strip().strip("'\""))
        except ValueError:
            raise SetupError("A sink's URL cannot be parsed.") from None
        self.scheme = self.parts.scheme
        self.host = self.parts.netloc.rpartition("@")[2]
        self.path = unquote(self.parts.path).strip("/")
        self.options = dict(_parse_parameters(self.parts.query))
        settings = _parse_parameters(self.parts.fragment)
        self.settings = dict(settings)
        self.secrets = [value for name, value in settings if name == "secret" and value]

        if self.scheme not in MODULE_BY_SCHEME:
            schemes = ", ".join(MODULE_BY_SCHEME)
            raise SetupError(f"There is no sink for {printable(self.scheme)!r} URLs. Use one of: {schemes}.")
        if not self.settings.keys() <= set(_SETTINGS):
            raise SetupError(f"After # in a sink's URL, only these can be set: {', '.join(_SETTINGS)}.")
        if "retries" in self.settings and MODULE_BY_SCHEME[self.scheme] != "webhooks":
            raise SetupError("After # in a sink's URL, retries can be set only for a webhook.")

    @property
    def name(self) -> str:
        """The sink's name, which has no credentials because it is stored and shown."""
        path = self.parts.path
        if self.scheme in ("http", "https") and (path.strip("/") or self.parts.query):
            # A webhook's path or query can be a credential.
            path = "/…" + hashlib.sha256(f"{path}?{self.parts.query}".encode()).hexdigest()[:8]
        query = "&".join(f"{name}={self.options[name]}" for name in _DESTINATION_OPTIONS if name in self.options)
        default = f"{self.scheme}://{self.host}{path}?{query}".removesuffix("?")
        return printable(self.settings.get("name") or default, limit=200)

    def malformed_error(self, example: str) -> SetupError:
        """Return the error to raise if the URL does not suit its broker, with an example of one that does."""
        return SetupError(f"The URL {self.name} is incomplete or malformed. Write it as {example}")


def _parse_parameters(text: str) -> list[tuple[str, str]]:
    # `parse_qsl` would turn the + in a base64 secret into a space.
    pairs = (part.partition("=") for part in text.split("&") if part)
    return [(unquote(name), unquote(value)) for name, _, value in pairs]
