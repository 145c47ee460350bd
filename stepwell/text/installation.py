"""Where this Stepwell came from. It is on no package index, so its bare name would install a stranger's package."""

import json
import sys
from importlib.metadata import distribution
from importlib.util import find_spec

from stepwell.text.commands import command


def requirement(extra: str) -> str:
    origin = json.loads(distribution("stepwell").read_text("direct_url.json") or "{}")
    url = origin.get("url", "file:///path/to/stepwell")
    if vcs := origin.get("vcs_info"):
        # Older versions of pip reject a repository's URL that has no host.
        url = f"{vcs['vcs']}+{url.replace('file:///', 'file://localhost/', 1)}@{vcs['commit_id']}"
    return f"stepwell[{extra}] @ {url}"


def install_command(extra: str) -> str:
    pip = (
        [sys.executable, "-m", "pip", "install"] if find_spec("pip") else ["uv", "pip", "install", "-p", sys.executable]
    )
    return command(*pip, requirement(extra))
