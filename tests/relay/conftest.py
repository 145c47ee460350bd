import os
import sys

import pytest

from stepwell.cli.main import main
from stepwell.testing.processes import FORK_SERVER
from tests.apps import counting


@pytest.fixture
def stepwell_app():
    return counting.bare


def _run(words, environment):
    os.environ.update(environment)
    sys.argv = ["stepwell", *words]
    main()


@pytest.fixture
def fork():
    """Runs the real command line in a real process, without the seconds that its imports take."""
    processes = []

    def start(*words, **environment):
        processes.append(FORK_SERVER.Process(target=_run, args=(words, dict(os.environ) | environment), daemon=True))
        processes[-1].start()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.join()
