"""Which Postgres and Temporal the embedded servers run."""

import os

import psycopg
import pytest

from stepwell.errors import SetupError
from stepwell.local.postgres import Postgres
from stepwell.local.process import free_port
from stepwell.local.programs import bundled_postgres, find_program, postgres_on_path
from stepwell.local.temporal import Temporal


@pytest.fixture
def install(tmp_path, monkeypatch):
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}/usr/bin{os.pathsep}/bin")

    def install(name, script):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
        return folder

    return install


@pytest.mark.parametrize(
    ("version", "is_used"), [("15.18 (Debian 15.18-0+deb12u1)", True), ("18beta1", True), ("13.4", False), ("", False)]
)
def test_a_postgres_on_the_path_is_used_if_it_is_new_enough(install, version, is_used):
    install("initdb", "")
    folder = install("postgres", f"echo 'postgres (PostgreSQL) {version}'")

    assert postgres_on_path() == (folder if is_used else None)


@pytest.mark.server
def test_data_stays_with_its_version_when_another_is_installed(install, tmp_path):
    server = Postgres(tmp_path, fsync="off")
    try:
        server.start()
        with psycopg.connect(server.url()) as connection:
            connection.execute("CREATE TABLE kept AS SELECT 7")
        install("initdb", "")
        install("postgres", "echo 'postgres (PostgreSQL) 99.1'")
        assert not postgres_on_path((tmp_path / "postgres" / "data").resolve())
        server.start()
        with psycopg.connect(server.url()) as connection:
            assert connection.execute("TABLE kept").fetchall() == [(7,)]
    finally:
        server.discard()


def test_data_that_no_postgres_here_can_open_names_the_version_it_needs(tmp_path):
    (tmp_path / "PG_VERSION").write_text("99\n")

    with pytest.raises(SetupError, match="made by Postgres 99"):
        bundled_postgres(tmp_path)


@pytest.mark.server
def test_a_temporal_on_the_path_is_not_given_a_flag_that_it_lacks(install, tmp_path):
    real = find_program("temporal")
    install("temporal", f'case "$*" in *--help*) exit 0;; *news-fetch*) exit 1;; esac; exec {real} "$@"')
    server = Temporal(tmp_path, ui_port=free_port())
    try:
        server.start()
        assert server._is_ready()
    finally:
        server.stop()
