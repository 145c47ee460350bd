"""A backup of every table, to which a database can go back while its workers stay connected."""

import asyncio
from contextlib import suppress

import psycopg

_TABLES = """
    SELECT format('%I.%I', schemaname, tablename), format('backup.%I', schemaname || '_' || tablename)
    FROM pg_tables WHERE schemaname IN ('public', 'stepwell')
"""


def back_up(database):
    """Return an async function that restores this backup, and so loses every commit since."""
    with psycopg.connect(database.url) as connection:
        connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        connection.execute("DROP SCHEMA IF EXISTS backup CASCADE; CREATE SCHEMA backup")
        tables = connection.execute(_TABLES).fetchall()
        for table, copy in tables:
            connection.execute(f"CREATE TABLE {copy} AS TABLE {table}")

    def restore():
        # It locks the tables one by one, and so may deadlock with a worker's transaction.
        for _ in range(10):
            with suppress(psycopg.errors.DeadlockDetected):
                return replace_rows()
        return replace_rows()

    def replace_rows():
        with psycopg.connect(database.url) as connection:
            connection.execute("SET LOCAL session_replication_role = replica")
            connection.execute(f"TRUNCATE {', '.join(table for table, _ in tables)}")
            for table, copy in tables:
                connection.execute(f"INSERT INTO {table} OVERRIDING SYSTEM VALUE TABLE {copy}")

    # On a thread, since a worker on the test's event loop may hold a lock that the restore waits for.
    return lambda: asyncio.to_thread(restore)
