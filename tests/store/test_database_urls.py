"""A database URL works as libpq or SQLAlchemy would read it."""

import psycopg
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import URL, create_engine, make_url, text
from sqlalchemy.dialects.postgresql.psycopg import dialect

from stepwell import SetupError
from stepwell.local.process import free_port
from stepwell.store.app_upgrade import sqlalchemy_url
from stepwell.store.database import Database, connection_parameters
from stepwell.store.migrate import migrate
from tests.conftest import command
from workers.main import app as shop


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("postgres://u:p%40ss@h:1/d", {"user": "u", "password": "p@ss", "host": "h", "port": "1", "dbname": "d"}),
        (' "postgresql+psycopg://h/d?sslmode=require"\n', {"host": "h", "sslmode": "require"}),
        ("postgresql+asyncpg://h/d?connect_timeout=9", {"connect_timeout": "9"}),
        ("postgresql://postgres:@/d?host=/tmp/sockets", {"host": "/tmp/sockets"}),
        ("host=h dbname=d", {"host": "h"}),
    ],
)
def test_a_database_url_works_as_people_paste_it(url, expected):
    assert expected.items() <= connection_parameters(url).items()


@pytest.mark.parametrize("url", ["", "mysql://u:secret@h/d", "postgres://u:secret%zz@h/d", "postgres://u:a@secret@h/d"])
def test_a_bad_database_url_is_refused_without_showing_its_password(url):
    with pytest.raises(SetupError, match="database URL is not usable") as caught:
        connection_parameters(url)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://h/d?options=-c+statement_timeout%3D9000+-c+search_path%3Da,b&application_name=my+shop",
        "postgresql+psycopg://h/d?password=two+words&options=-c statement_timeout=9",
        "postgresql+psycopg://u:p@/d?host=one:5433&host=two:5434",
        "postgresql://u:p@/d?host=one&host=two:5434",
        "postgresql://u:p@/d?host=one,two&port=1,2",
        "postgresql://u:p@/d?host=one:5433",
        "postgresql+psycopg://u:p@one,two:5433/d",
        "postgresql://u:a/b?c#d e%zz+f@h:1/d?sslmode=require",
        "postgresql://u:12/ab@h/d",
        "postgresql://u@server:p@[::1]:1/my shop",
        "postgresql://h/d?sslmode=&application_name=a=b",
        "postgresql+psycopg://",
    ],
)
def test_a_url_means_what_it_means_to_sqlalchemy(url):
    _, sqlalchemy_args = dialect().create_connect_args(make_url(url))

    for ours in map(connection_parameters, (url, make_url(url), sqlalchemy_url(url))):
        assert {name: _each(ours[name]) for name in sqlalchemy_args} == {
            name: _each(value) for name, value in sqlalchemy_args.items()
        }


def _each(value):
    """One port serves for all hosts."""
    return list(dict.fromkeys(str(value).split(",")))


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:p@one:1,two:2/d",
        "postgresql://one,two:2/d",
        "postgresql://[::1]:1,[::2]:2/d",
        "postgresql://%2Fvar%2Frun/d",
        "postgresql://h:5432/d?user=me@example.com",
        "postgresql:///d?host=one,two&port=1",
        "postgresql://h/d?password=a+b/c&ssl=true",
        "postgres://u:a?b@h/d?options=-c%20timezone%3DEtc/GMT+3",
        "postgresql://h/d?host=FOLDER",
        "host=h password='a b'",
    ],
)
def test_a_url_that_only_libpq_connects_with_means_what_it_means_to_libpq(url, tmp_path):
    (tmp_path / "c++").mkdir()
    url = url.replace("FOLDER", str(tmp_path / "c++"))

    assert psycopg.conninfo.conninfo_to_dict(url).items() <= connection_parameters(url).items()


def test_asyncpgs_parameters_are_translated():
    parameters = connection_parameters("postgresql+asyncpg://h/d?ssl=verify-full&prepared_statement_cache_size=0")

    assert parameters["sslmode"] == "verify-full"
    assert psycopg.conninfo.make_conninfo(**parameters)


_WORDS = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1) | st.text(
    "a :/?#@%+=&,'\\", min_size=1
)


@pytest.mark.slow
@given(user=_WORDS, password=_WORDS, database=_WORDS)
def test_a_url_object_may_hold_any_name_and_password(user, password, database):
    url = URL.create("postgresql+psycopg", user, password, "h", 1, database)
    expected = {"user": user, "password": password, "dbname": database, "host": "h", "port": "1"}

    assert expected.items() <= connection_parameters(url).items()
    assert expected.items() <= connection_parameters(sqlalchemy_url(url)).items()


@pytest.mark.slow
async def test_such_a_url_serves_migrations_steps_and_commands(stepwell_postgres):
    postgres, name, password = stepwell_postgres.postgres, stepwell_postgres.create(), "a b+c%d/e@f?g#h"
    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        connection.execute(f"CREATE ROLE {name} LOGIN SUPERUSER PASSWORD '{password}'")
    hosts = [f"127.0.0.1:{postgres.port}", f"127.0.0.1:{free_port()}"]
    query = {"host": hosts, "options": "-c statement_timeout=9000"}
    url = URL.create("postgresql+psycopg", name, password, database=name, query=query)
    create_engine(url).connect().close()

    migrate(url, shop.migrations)

    database = Database(url)
    assert await database.run(lambda connection: connection.scalar(text("SHOW statement_timeout"))) == "9s"
    await database.close()
    done = await command("stepwell", "migrate", DATABASE_URL=url.render_as_string(hide_password=False))
    assert (done.returncode, done.stderr) == (0, "")
