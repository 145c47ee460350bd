import os
import re
import signal
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import pytest

from stepwell.local.process import LOOPBACK, Process, free_port
from tests.model.provision import WEIGHTS, find_server

NAME = "smollm2"
MAX_REPLY_TOKENS = 128


@dataclass(frozen=True)
class ServedModel:
    name: str
    """The model's name for pydantic-ai, and so for `SHOP_MODEL`."""
    environment: dict[str, str]
    """The variables with which pydantic-ai finds the server."""
    log: Path

    def grammar_errors(self):
        """The server answers without a grammar that it cannot parse, and says so only in its log."""
        lines = self.log.read_text(errors="replace").splitlines()
        return [line for line in lines if re.search(r"(error parsing|failed to parse) grammar", line)]


def is_healthy(port):
    connection = HTTPConnection(LOOPBACK, port, timeout=5)
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()


@pytest.fixture(scope="session")
def served_model(tmp_path_factory):
    """The real model, behind a `llama-server` on loopback."""
    if not (find_server() and WEIGHTS.exists()):
        pytest.exit("The model or llama.cpp is missing. Run `make test-model`, which fetches them.", returncode=1)
    port = free_port()
    server = Process("llama-server", tmp_path_factory.mktemp("model"), signal.SIGKILL)
    command = [find_server(), "--model", WEIGHTS, "--alias", NAME, "--host", LOOPBACK, "--port", port]
    command += ["--jinja", "--chat-template-file", Path(__file__).with_name("chat_template.jinja")]
    command += ["--ctx-size", 8192, "--parallel", 1, "--n-predict", MAX_REPLY_TOKENS, "--temp", 0.2]
    # Its threads wait for each other, so they must leave cores for the workers.
    command += ["--threads", max(1, os.cpu_count() // 2)]
    try:
        server.start(command, lambda: is_healthy(port))
        yield ServedModel(f"ollama:{NAME}", {"OLLAMA_BASE_URL": f"http://{LOOPBACK}:{port}/v1"}, server.log)
    finally:
        server.stop()


@pytest.fixture(autouse=True)
def no_grammar_is_dropped(served_model):
    earlier = len(served_model.grammar_errors())
    yield
    assert served_model.grammar_errors()[earlier:] == [], f"llama.cpp dropped a grammar. See {served_model.log}."
