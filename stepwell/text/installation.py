"""Commands that install Stepwell's extras from wherever this copy was installed.

Stepwell is on no package index, so its bare name could install someone else's package.
"""

import json
import sys
from importlib.metadata import distribution
from importlib.util import find_spec

from stepwell.text.commands import command


def requirement(extra: str) -> str:
    """Return a requirement for Stepwell with this extra, from the path or URL that it was installed from."""
    origin = json.loads(distribution("stepwell").read_text("direct_url.json") or "{}")
    url = origin.get("url", "file:///path/to/stepwell")
    if vcs := origin.get("vcs_info"):
        # Older versions of pip reject a repository's URL that has no host.
        url = f"{vcs['vcs']}+{url.replace('file:///', 'file://localhost/', 1)}@{vcs['commit_id']}"
    return f"stepwell[{extra}] @ {url}"


def install_command(extra: str) -> str:
    """Return the command that installs an extra into this environment, with pip if it has pip, or else with uv."""
    if find_spec("pip"):
        return command(sys.executable, "-m", "pip", "install", requirement(extra))
    return command("uv", "pip", "install", "-p", sys.executable, requirement(extra))
