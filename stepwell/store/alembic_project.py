"""Load an app's Alembic environment, and turn errors in its code into messages that name the file and line."""

import configparser
import os
import re
import sys
import tomllib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from alembic.config import Config
from alembic.script import ScriptDirectory
from alembic.util import CommandError, coerce_resource_to_filename

from stepwell.errors import SetupError
from stepwell.store.errors import describe

_PASSWORD = re.compile(r"(?<=://)([^/\s:@]*:)\S*(?=@)|(password=)[^\s&]+")


class ProjectConfig(Config):
    """An Alembic config that resolves relative paths from `root`, where `alembic` would be run."""

    root = Path()

    def resolve(self, location: str) -> Path:
        """Return the absolute path of a location, which is a path or a `package:folder`."""
        return (self.root / coerce_resource_to_filename(location)).resolve()

    def get_version_locations_list(self) -> list[str] | None:
        return [str(self.resolve(location)) for location in super().get_version_locations_list() or ()] or None

    def get_prepend_sys_paths_list(self) -> list[str] | None:
        return [str((self.root / path).resolve()) for path in super().get_prepend_sys_paths_list() or ()]


@contextmanager
def open_project(migrations: str | Path) -> Iterator[tuple[Config, ScriptDirectory]]:
    """Load an environment and its revisions. Its `prepend_sys_path` holds until the block ends."""
    folder = Path(migrations).resolve()
    if not folder.is_dir():
        raise SetupError(f"App(migrations=...) names {folder}, and there is no such folder.")
    prepended: list[str] = []
    try:
        with explaining_errors(folder, "read"):
            config = _find_config(folder)
            config.set_main_option("script_location", str(folder).replace("%", "%%"))
            prepended = config.get_prepend_sys_paths_list() or []
            scripts = ScriptDirectory.from_config(config)
            scripts.get_heads()  # This imports every revision.
        if not (folder / "env.py").is_file() and not (folder / "env.pyc").is_file():
            raise SetupError(f"App(migrations=...) names {folder}, which has no env.py. Name the folder that has.")
        yield config, scripts
    finally:
        for path in prepended:
            with suppress(ValueError):
                sys.path.remove(path)


def _find_config(folder: Path) -> ProjectConfig:
    """Return the nearest alembic.ini and pyproject.toml that configure this folder, and skip any others."""
    candidates = [
        (parent / "alembic.ini", parent / "pyproject.toml") for parent in (folder, *folder.parents, Path.cwd())
    ]
    if named := os.environ.get("ALEMBIC_CONFIG"):
        path = Path(named).absolute()
        is_toml = path.suffix == ".toml"
        candidates.insert(0, (Path("alembic.ini").absolute(), path) if is_toml else (path, Path("pyproject.toml")))
    for ini, toml in candidates:
        try:
            if config := _config_for(folder, ini, toml):
                return config
        except (configparser.Error, tomllib.TOMLDecodeError, UnicodeError):
            # Skipping the project's own file could miss revisions. A broken file of another project does no harm.
            names_this_folder = re.compile(rf"script_location.*{re.escape(folder.name)}")
            if any(
                _is_readable(file) and names_this_folder.search(file.read_text(errors="replace"))
                for file in (ini, toml)
            ):
                raise
    return ProjectConfig()


def _config_for(folder: Path, ini: Path, toml: Path) -> ProjectConfig | None:
    """Return the config in these two files if its `script_location` is `folder`, or else `None`."""
    config = ProjectConfig(ini if _is_readable(ini) else None, toml if _is_readable(toml) else None)
    for section in ("alembic", *config.file_config.sections()):
        config.config_ini_section = section
        location = config.get_alembic_option("script_location")
        for root in (ini.parent, Path.cwd()):
            config.root = root
            with suppress(ImportError):  # The location may be another project's `package:folder`.
                if location and config.resolve(location) == folder:
                    return config
    # A file inside the environment need not say where that is.
    if ini.parent == folder and config.config_file_name:
        config.config_ini_section, config.root = "alembic", Path.cwd()
        return config
    return None


def _is_readable(file: Path) -> bool:
    return os.access(file, os.R_OK)


@contextmanager
def explaining_errors(folder: Path, verb: str) -> Iterator[None]:
    """Turn any error from the project's code into a `SetupError` that gives the cause, the file and the line."""
    try:
        yield
    except SetupError:
        raise
    except (Exception, SystemExit) as error:
        cause = _PASSWORD.sub(r"\1\2***", str(error) if isinstance(error, CommandError) else describe(error))
        raise SetupError(
            f"The migrations in {folder} cannot be {verb}: {cause}{_source_location(error, folder)}"
        ) from error


def _source_location(error: BaseException, folder: Path) -> str:
    """Return a suffix for the message that names the innermost frame in env.py or in a revision."""
    location = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        file = Path(frame.f_code.co_filename)
        # With version_locations, a revision may be anywhere.
        if file == folder / "env.py" or "down_revision" in frame.f_globals or file.parent == folder / "versions":
            location = f" (at {file}, line {line})"
    return location
