"""`stepwell init`."""

import json
import re
import shutil
from pathlib import Path
from string import Template

import typer

from stepwell.app import starter_folder
from stepwell.errors import SetupError
from stepwell.text.commands import command
from stepwell.text.installation import requirement

_TEMPLATES = Path(__file__).parent / "template"
_FILES = {
    "pyproject.toml": "pyproject.toml.in",
    "README.md": "README.md.in",
    ".gitignore": "gitignore.in",
    "tests/test_orders.py": "test_orders.py.in",
}
_FOLDERS = ("workflows", "activities", "workers")


def create_project(folder: Path) -> None:
    """Copy the shop and the project templates into `folder`, unless that would overwrite something."""
    taken = [name for name in (*_FOLDERS, *_FILES) if (folder / name).exists()]
    if folder.is_file() or taken:
        raise SetupError(f"{folder} already has {', '.join(taken) or 'a file in its place'}. Nothing was written.")
    name = re.sub(r"[^a-z0-9]+", "-", folder.resolve().name.lower()).strip("-")
    values = {"name": name if name not in ("", "stepwell") else "shop", "stepwell": json.dumps(requirement("testing"))}
    for part in _FOLDERS:
        shutil.copytree(starter_folder() / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    for target, template in _FILES.items():
        (folder / target).parent.mkdir(exist_ok=True)
        (folder / target).write_text(Template((_TEMPLATES / template).read_text()).substitute(values))
    typer.echo(
        f"Made a project in {folder}. Next:\n\n"
        f"  {command('cd', folder)}\n"
        "  python3 -m venv .venv && .venv/bin/pip install -e .\n"
        "  .venv/bin/pytest\n"
        "  .venv/bin/stepwell dev"
    )
