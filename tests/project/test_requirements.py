"""A library may change its private parts in any minor version, so one whose private parts are used is capped."""

import ast
import inspect
import re
import sys
import tomllib
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.conftest import ROOT

OURS = ("stepwell", "activities", "workers", "workflows")
CAPPED = ("alembic", "psycopg", "pydantic", "sqlalchemy", "temporalio")
# Pydantic requires one exact version of pydantic_core.
MAY_BE_USED = {*OURS, *CAPPED, "pydantic_core", *sys.stdlib_module_names}
# The first is one of confluent-kafka's error codes. The others are Python's.
PUBLIC_ANYWAY = {"_FATAL", "_asdict", "_fields", "_getframe", "_make", "_replace"}


@pytest.mark.parametrize("name", CAPPED)
def test_it_is_capped_at_the_minor_version_that_is_tested(name):
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    [allowed] = [one.specifier for one in declared if one.name == name]
    tested = Version(re.search(rf"^{name}==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)[1])

    assert tested in allowed
    assert f"{tested.major}.{tested.minor + 1}" not in allowed


@pytest.mark.slow
def test_no_private_part_of_an_uncapped_library_is_used():
    assert {path.relative_to(ROOT): found for path, tree in _our_modules() if (found := private_uses(tree))} == {}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from redis._parsers import Encoder", {"redis._parsers.Encoder"}),
        ("import httpx\ndef f(client): return client._transport", {"_transport"}),
        ("import httpx\ndef f(response): return getattr(response, '_content')", {"_content"}),
        ("import stripe\nstripe.Charge.create(_no_such_option=1)", {"_no_such_option"}),
        ("from httpx import Client\nclass Ours(Client):\n def _merge_url(self, url): ...", {"_merge_url"}),
        ("def f(console): return console._render_buffer", {"_render_buffer"}),
        ("from sqlalchemy import Connection\ndef f(connection): return connection._has_events", set()),
    ],
)
def test_each_kind_of_private_use_is_found(source, expected):
    assert private_uses(ast.parse(source)) == expected


def private_uses(tree):
    """It goes by names and not by types, so it misses one that Stepwell or a capped library also has."""
    imported = {name: path for name, path in _imports(tree) if path.partition(".")[0] not in MAY_BE_USED}
    found = {path for path in imported.values() if any(map(_is_private, path.split(".")))}

    libraries = {path.partition(".")[0] for path in imported.values()}
    for name in _names_of_others(tree) - PUBLIC_ANYWAY - _defined_in(tree):
        is_known = name in _defined_by_us() or any(name in _names_in(one) for one in (*CAPPED, "pydantic_core"))
        if not is_known or any(name in _names_in(library) for library in libraries):
            found.add(name)

    for subclass in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        used = set(_private_words(ast.unparse(subclass)))
        for base in subclass.bases:
            root, _, rest = ast.unparse(base.value if isinstance(base, ast.Subscript) else base).partition(".")
            if root in imported:
                found |= used & _members_of(".".join(filter(None, (imported[root], rest))))
    return found


def _imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for one in node.names:
                yield one.asname or one.name, one.name
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ((one.asname or one.name, f"{node.module}.{one.name}") for one in node.names)


def _names_of_others(tree):
    """Private attributes of anything but `self`, and private keyword arguments."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
            names.append(node.attr)
        elif isinstance(node, ast.keyword):
            names.append(node.arg or "")
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            names += [one.value for one in node.args[1:2] if isinstance(one, ast.Constant)]
    return set(filter(_is_private, names))


def _defined_in(tree):
    names = set()
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for node in ast.walk(kind):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                names.add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                names.add(ast.unparse(node).removeprefix("self."))
    return names


@cache
def _our_modules():
    return [(path, ast.parse(path.read_bytes())) for name in OURS for path in (ROOT / name).rglob("*.py")]


@cache
def _defined_by_us():
    return set().union(*(_defined_in(tree) for _, tree in _our_modules()))


@cache
def _names_in(library):
    spec = find_spec(library)
    files = [path for folder in spec.submodule_search_locations or () for path in Path(folder).rglob("*.py*")]
    sources = [path for path in files or [Path(spec.origin)] if path.suffix in (".py", ".pyi")]
    return {word for path in sources for word in _private_words(path.read_text(errors="replace"))}


def _members_of(path):
    module, _, name = path.rpartition(".")
    bases = getattr(import_module(module), name).__mro__
    members = [
        one for base in bases for one in vars(base).items() if base.__module__.partition(".")[0] not in MAY_BE_USED
    ]
    # Its methods' code names the attributes that they set.
    return {
        word
        for name, member in members
        for word in (name, *(member.__code__.co_names if inspect.isfunction(member) else ()))
    }


def _private_words(source):
    return re.findall(r"\b_[A-Za-z]\w*", source)


def _is_private(name):
    return name.startswith("_") and not name.endswith("__")
