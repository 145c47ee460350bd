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
from stepwell.cli.namespace import move_without_asking
from stepwell.cli.relay import routes_of
from stepwell.cli.servers import DEV_FOLDER, DEV_SERVERS
from stepwell.cli.shutdown import STOP_SIGNALS, until_told_to_stop
from stepwell.cli.status import listen
from stepwell.cli.temporal import temporal_settings
from stepwell.cli.worker import running_worker
from stepwell.definitions.definition import Bundle
from stepwell.errors import MissingExtra, SetupError
from stepwell.local.postgres import Postgres, write_private
from stepwell.local.process import Process, is_free
from stepwell.local.programs import bundled_postgres, find_program, postgres_on_path
from stepwell.local.temporal import Temporal
from stepwell.ops.namespace import WrongNamespace
from stepwell.plugin import Stepwell
from stepwell.relay import Route
from stepwell.relay.brokers import Address, import_broker
from stepwell.store.migrate import migrate
from stepwell.telemetry.logs import start_logging
from stepwell.text.installation import install_command
from stepwell.timing.polling import poll

if TYPE_CHECKING:
    from stepwell.local.mail import Mailbox


def run_dev(app_name: str | None, *, port: int, ui_port: int, web_port: int, samples: bool, move: bool) -> None:
    """Start the servers that the environment does not name, then a worker, a relay and the approvals page."""
    start_logging(logging.WARNING)
    _on_stop_signals(signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        url = os.environ.get("DATABASE_URL", "").strip()
        is_users_database = bool(url)
        if not url and not postgres_on_path():
            bundled_postgres()  # Raises with the install command, before anything has started.
        mailbox = _dev_mailbox()
        app = load_app(app_name)
        stack.enter_context(_lock_folder())
        if mailbox:
            mailbox.start()
            stack.callback(mailbox.stop)
        try:
            url, settings, ui_url, servers = _start_servers(stack, url, port, ui_port)
            if is_users_database:
                welcome.announce(migrate_app(url, app, app_name))
            else:
                migrate(url, app.migrations)
            if mailbox:
                welcome.announce(f"Mail is not sent, and is kept in {mailbox.folder}/.")
            # The embedded database is for trying things out, so it follows whichever Temporal is used.
            work = _serve(
                app, url, settings, ui_url, servers, web_port, samples=samples, move=move or not is_users_database
            )
            asyncio.run(until_told_to_stop(work))
        except WrongNamespace as error:
            # `stepwell move-namespace` needs these servers, which will have stopped by the time the user reads this.
            raise SetupError(str(error).replace("stepwell move-namespace", "stepwell dev --move-namespace")) from None
        finally:
            _on_stop_signals(signal.SIG_IGN)  # A second Ctrl-C must not leave a server behind.
            welcome.announce("Stopping…")


def _dev_mailbox() -> "Mailbox | None":
    """Return a mailbox that catches the app's mail, unless `SMTP_URL` is set. Call this before loading the app."""
    if os.environ.get("SMTP_URL", "").strip():
        return None
    if not find_spec("aiosmtpd"):
        welcome.announce(str(MissingExtra("local", "Catching mail")))
        return None
    from stepwell.local.mail import Mailbox

    mailbox = Mailbox(DEV_FOLDER / "mail")
    os.environ["SMTP_URL"] = mailbox.url
    return mailbox


def _start_servers(
    stack: ExitStack, url: str, port: int, ui_port: int
) -> tuple[str, dict[str, Any], str | None, list[Process]]:
    """Start the servers that the environment does not name, and write their addresses for other commands.

    Return the database's URL, Temporal's settings, the web UI's URL and the processes that were started.
    """
    DEV_SERVERS.unlink(missing_ok=True)
    settings, ui_url, servers = temporal_settings(), None, []
    if not os.environ.get("TEMPORAL_ADDRESS", "").strip():
        find_program("temporal")
        temporal = Temporal(DEV_FOLDER, port, ui_port, settings["namespace"])
        temporal.require_ports()
        welcome.announce("Starting Temporal…")
        stack.callback(temporal.stop)
        temporal.start()
        settings = {"target_host": temporal.address, "namespace": settings["namespace"]}
        ui_url = f"http://127.0.0.1:{ui_port}"
        servers.append(temporal.process)
    if not url:
        postgres = Postgres(DEV_FOLDER)
        welcome.announce("Starting Postgres…")
        stack.callback(postgres.stop)
        postgres.start()
        url = postgres.url()
        servers.append(postgres.process)
    published = {
        "DATABASE_URL": url,
        "TEMPORAL_ADDRESS": settings["target_host"],
        "SMTP_URL": os.environ.get("SMTP_URL", ""),
        "STEPWELL_TEMPORAL_UI": ui_url or "",
    }
    write_private(DEV_SERVERS, json.dumps(published))
    stack.callback(DEV_SERVERS.unlink, missing_ok=True)
    return url, settings, ui_url, servers


async def _serve(
    app: App,
    url: str,
    settings: dict[str, Any],
    ui_url: str | None,
    servers: list[Process],
    web_port: int,
    *,
    samples: bool,
    move: bool,
) -> None:
    plugin = app.plugin(url)
    if move and (moved := await move_without_asking(plugin.runtime.database, settings)):
        welcome.announce(moved)
    _report_missing_extras(app)
    async with (
        running_worker(app, plugin, settings) as client,
        app.relay(plugin, client, _usable_routes(app)),
        _approvals_page(plugin, web_port, ui_url) as page,
    ):
        if samples:
            await welcome.start_samples(app, url, client)
        welcome.print_welcome(app, url, client, ui_url, page)
        stopped: Process = await poll(
            lambda: next((server for server in servers if not server.running), None), every=0.5
        )
        raise SetupError(f"{stopped.name} has stopped. {stopped.log_tail()}")


def _report_missing_extras(app: App) -> None:
    missing = {} if _has_web() else {"web": "the approvals page"}
    if any(isinstance(step, Bundle) for step in app.steps) and not find_spec("pydantic_ai"):
        missing["agents"] = "asking a model"
    if missing:
        welcome.announce(f"Left out: {' and '.join(missing.values())}. To add: {install_command(','.join(missing))}")


def _has_web() -> bool:
    return all(map(find_spec, ("fastapi", "jinja2", "uvicorn")))


@asynccontextmanager
async def _approvals_page(plugin: Stepwell, port: int, ui_url: str | None) -> AsyncIterator[str | None]:
    """Serve the approvals page, and yield a sign-in link whose token lasts as long as this process."""
    if not _has_web():
        yield None
        return
    from stepwell.web import access, approvals, server

    token = access.Token(access.Person("dev", may_decide=True), secrets.token_hex(16))
    listener = listen(str(port if is_free(port) else 0), "--web-port")
    async with server.serving(approvals.ApprovalService(plugin.runtime, access.Access([token]), ui_url), listener):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/login?token={token.secret}"


def _usable_routes(app: App) -> list[Route]:
    routes = []
    for route in routes_of(app):
        try:
            if isinstance(route.sink, str):
                import_broker(Address(route.sink))
            routes.append(route)
        except MissingExtra as missing:
            welcome.announce(f"Left out of the relay: {missing}")
    return routes


@contextmanager
def _lock_folder() -> Iterator[None]:
    DEV_FOLDER.mkdir(exist_ok=True)
    (DEV_FOLDER / ".gitignore").write_text("*\n")
    with (DEV_FOLDER / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError("`stepwell dev` is already running in this folder.") from None
        yield


def _on_stop_signals(handler: Any) -> None:
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, handler)
