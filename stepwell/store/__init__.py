"""All of the SQL that Stepwell runs, and its migrations.

Most modules are named for a table, and hold plain functions that take a SQLAlchemy `Connection`. Such a function
leaves the commit to its caller, unless its docstring or its module's says that it commits.

- A step's commit: `committing`, `journal`, `outbox`, `leases`, `effects` and `approvals`.
- Connections: `database`, `urls`, `sessions`, `connection`, `user_connection`, `pipeline`, `timeouts`, `isolation`,
  `failover` and `errors`.
- The relay: `lanes`, `backlog`, `inbox` and `handlers`.
- Encryption: `keys` and `key_store`.
- Operations: `queries`, `archive`, `archive_file`, `forks`, `namespace`, `transcript` and `web_sessions`.
- The schema: `migrate`, `readiness`, `revisions`, `alembic_project`, `app_upgrade`, `autogenerate` and `catalog`.
"""
