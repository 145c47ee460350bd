"""`stepwell dev`: everything that a project needs, in one terminal."""

import asyncio
import fcntl
import json
import logging
import os
import secrets
import signal
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from stepwell.app import App, load_app
from stepwell.cli import welcome
from stepwell.cli.migrate import migrate_app
from stepwell.cli.namespace import move_unasked
from stepwell.cli.relay import routes_of
from stepwell.cli.servers import DEV_FOLDER, DEV_SERVERS
from stepwell.cli.status import listen
from stepwell.cli.worker import serving, temporal_settings, until_told_to_stop
from stepwell.definitions.definition import Bundle
from stepwell.errors import MissingExtra, SetupError
from stepwell.local.postgres import Postgres, write_private
from stepwell.local.process import Process, is_free
from stepwell.local.programs import bundled_postgres, find_program, own_postgres
from stepwell.local.temporal import Temporal
from stepwell.ops.namespace import WrongNamespace
from stepwell.plugin import Stepwell
from stepwell.relay import Route
from stepwell.relay.brokers import Address, client_module
from stepwell.store.migrate import migrate
from stepwell.telemetry.logs import start_logging
from stepwell.text.installation import install_command

if TYPE_CHECKING:
    from stepwell.local.mail import Mailbox


def run_dev(app_name: str | None, *, port: int, ui_port: int, web_port: int, samples: bool, move: bool) -> None:
    start_logging(logging.WARNING)
    _on_stop_signals(signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        url = os.environ.get("DATABASE_URL", "").strip()
        is_users_database = bool(url)
        if not url and not own_postgres():
            bundled_postgres()  # says what to install, before anything has started
        mailbox = _mailbox()
        app = load_app(app_name)
        stack.enter_context(_only_one_in_this_folder())
        if mailbox:
            mailbox.start()
            stack.callback(mailbox.stop)
        try:
            url, settings, ui, servers = _start_servers(stack, url, port, ui_port)
            if is_users_database:
                welcome.say(migrate_app(url, app, app_name))
            else:
                migrate(url, app.migrations)
            if mailbox:
                welcome.say(f"Mail is not sent, and is kept in {mailbox.folder}/.")
            # The embedded database is for trying things out, so it follows whichever Temporal is used.
            work = _serve(
                app, url, settings, ui, servers, web_port, samples=samples, move=move or not is_users_database
            )
            asyncio.run(until_told_to_stop(work))
        except WrongNamespace as error:
            # The servers that the command needs have stopped by the time that this is read.
            raise SetupError(str(error).replace("stepwell move-namespace", "stepwell dev --move-namespace")) from None
        finally:
            _on_stop_signals(signal.SIG_IGN)  # a second Ctrl-C must not leave a server behind
            welcome.say("Stopping…")


def _mailbox() -> "Mailbox | None":
    """Catches the app's mail, unless the environment names a server. The app reads that as it loads."""
    if os.environ.get("SMTP_URL", "").strip():
        return None
    if not find_spec("aiosmtpd"):
        welcome.say(str(MissingExtra("local", "Catching mail")))
        return None
    from stepwell.local.mail import Mailbox

    mailbox = Mailbox(DEV_FOLDER / "mail")
    os.environ["SMTP_URL"] = mailbox.url
    return mailbox


def _start_servers(
    stack: ExitStack, url: str, port: int, ui_port: int
) -> tuple[str, dict[str, Any], str | None, list[Process]]:
    """Start whichever servers the environment does not name, and leave word of them for other commands."""
    DEV_SERVERS.unlink(missing_ok=True)
    settings, ui, servers, published = temporal_settings(), None, [], {}
    if not os.environ.get("TEMPORAL_ADDRESS", "").strip():
        find_program("temporal")
        temporal = Temporal(DEV_FOLDER, port, ui_port, settings["namespace"])
        temporal.require_ports()
        welcome.say("Starting Temporal…")
        stack.callback(temporal.stop)
        temporal.start()
        settings = {"target_host": temporal.address, "namespace": settings["namespace"]}
        ui = f"http://127.0.0.1:{ui_port}"
        servers.append(temporal.process)
    if not url:
        postgres = Postgres(DEV_FOLDER)
        welcome.say("Starting Postgres…")
        stack.callback(postgres.stop)
        postgres.start()
        url = postgres.url()
        servers.append(postgres.process)
    published = {
        "DATABASE_URL": url,
        "TEMPORAL_ADDRESS": settings["target_host"],
        "SMTP_URL": os.environ.get("SMTP_URL", ""),
        "STEPWELL_TEMPORAL_UI": ui or "",
    }
    write_private(DEV_SERVERS, json.dumps(published))
    stack.callback(DEV_SERVERS.unlink, missing_ok=True)
    return url, settings, ui, servers


async def _serve(
    app: App,
    url: str,
    settings: dict[str, Any],
    ui: str | None,
    servers: list[Process],
    web_port: int,
    *,
    samples: bool,
    move: bool,
) -> None:
    plugin = app.plugin(url)
    if move and (moved := await move_unasked(plugin.runtime.database, settings)):
        welcome.say(moved)
    _say_what_is_left_out(app)
    async with (
        serving(app, plugin, settings) as client,
        app.relay(plugin, client, _usable_routes(app)),
        _page(plugin, web_port, ui) as page,
    ):
        if samples:
            await welcome.place_samples(app, url, client)
        welcome.greet(app, url, client, ui, page)
        while all(server.running for server in servers):
            await asyncio.sleep(0.5)
        stopped = next(server for server in servers if not server.running)
        raise SetupError(f"{stopped.name} has stopped. {stopped.last_words()}")


def _say_what_is_left_out(app: App) -> None:
    lacking = {} if _has_web() else {"web": "the approvals page"}
    if any(isinstance(one, Bundle) for one in app.steps) and not find_spec("pydantic_ai"):
        lacking["agents"] = "asking a model"
    if lacking:
        welcome.say(f"Left out: {' and '.join(lacking.values())}. To add: {install_command(','.join(lacking))}")


def _has_web() -> bool:
    return all(map(find_spec, ("fastapi", "jinja2", "uvicorn")))


@asynccontextmanager
async def _page(plugin: Stepwell, port: int, ui: str | None) -> AsyncIterator[str | None]:
    """Gives a link that signs in, with a token that lasts as long as this process."""
    if not _has_web():
        yield None
        return
    from stepwell.web import access, approvals, server

    token = access.Token(access.Person("dev", may_decide=True), secrets.token_hex(16))
    listener = listen(str(port if is_free(port) else 0), "--web-port")
    async with server.serving(approvals.Desk(plugin.runtime, access.Access([token]), ui), listener):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/login?token={token.secret}"


def _usable_routes(app: App) -> list[Route]:
    routes = []
    for route in routes_of(app):
        try:
            if isinstance(route.sink, str):
                client_module(Address(route.sink))
            routes.append(route)
        except MissingExtra as missing:
            welcome.say(f"Left out of the relay: {missing}")
    return routes


@contextmanager
def _only_one_in_this_folder() -> Iterator[None]:
    DEV_FOLDER.mkdir(exist_ok=True)
    (DEV_FOLDER / ".gitignore").write_text("*\n")
    with (DEV_FOLDER / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError("`stepwell dev` is already running in this folder.") from None
        yield


def _on_stop_signals(handler: Any) -> None:
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop_signal, handler)
