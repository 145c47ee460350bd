"""The reference pages list every public name, command, setting and error that the source has."""

import re
from importlib import import_module

from typer.main import get_command

from stepwell.cli.main import cli
from tests.conftest import ROOT

PUBLIC_MODULES = ("stepwell", "stepwell.agents", "stepwell.graphs", "stepwell.relay", "stepwell.testing")
PREFIXES = "ALEMBIC|AWS|DATABASE|OTEL|SHOP|SMTP|STEPWELL|STRIPE|TEMPORAL"
# The source puts these names together from a prefix and the rest.
COMPOSED_SETTINGS = {
    "STEPWELL_PROXY_DECIDERS": "DECIDERS",
    "STEPWELL_PROXY_READERS": "READERS",
    "OTEL_METRICS_EXPORTER": "METRICS",
    "OTEL_SDK_DISABLED": "SDK_DISABLED",
}


def page(name):
    return (ROOT / "docs" / "reference" / f"{name}.md").read_text()


def first_cells(name):
    """What the page's tables have in backticks in their first column."""
    cells = re.findall(r"^\| (.*?) \|", page(name), re.MULTILINE)
    return {word for cell in cells for word in re.findall(r"`([^`]+)`", cell)}


def source_of(*folders):
    return "\n".join(path.read_text() for folder in folders for path in (ROOT / folder).rglob("*.py"))


def exports():
    modules = map(import_module, PUBLIC_MODULES)
    return {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}


def command_names(group, name):
    for word, command in getattr(group, "commands", {}).items():
        yield f"{name} {word}"
        yield from command_names(command, f"{name} {word}")


def test_the_api_page_has_exactly_the_exported_names():
    assert sorted(re.findall(r"^::: (\S+)", page("api"), re.MULTILINE)) == sorted(exports())


def test_the_commands_page_has_exactly_the_commands():
    listed = {re.sub(r" ([A-Z]+|off)$", "", usage) for usage in first_cells("commands")}

    assert listed == set(command_names(get_command(cli), "stepwell"))


def test_the_settings_page_has_every_variable_that_the_source_names():
    source = source_of("stepwell", "workers", "activities", "workflows")
    strings = "\n".join(re.findall(r'"[^"\n]*"', source))
    named = set(re.findall(rf"(?<![\w{{])(?:{PREFIXES})_[A-Z_]*[A-Z]\b", strings))
    read = set(re.findall(r'(?:environ\.get\(|environ\[|getenv\()"([A-Z_]+)"', source))

    assert {"DATABASE_URL", "SHOP_MODEL", "PGHOST"} <= named | read
    assert {name for name in named | read | set(COMPOSED_SETTINGS) if f"`{name}`" not in page("settings")} == set()


def test_the_settings_page_has_no_variable_of_ours_that_the_source_lacks():
    source = source_of("stepwell", "workers")
    ours = {name for name in first_cells("settings") if name.startswith(("STEPWELL_", "SHOP_", "SMTP_", "STRIPE_"))}

    assert ours
    assert {name for name in ours if COMPOSED_SETTINGS.get(name, name) not in source} == set()


def test_the_errors_page_has_every_exported_exception():
    classes = [value for value in exports().values() if isinstance(value, type)]
    exceptions = {kind.__name__ for kind in classes if issubclass(kind, BaseException)}

    assert "Refused" in exceptions
    assert exceptions - first_cells("errors") == set()


def test_the_errors_page_has_every_error_type_that_the_source_spells_out():
    types = set(re.findall(r'(?:\btype=|"(?:failed|stopped)",\s+)"([A-Z][a-z]\w+)"', source_of("stepwell")))

    assert {"InvalidInput", "InputMismatch"} <= types
    assert types - first_cells("errors") == set()
