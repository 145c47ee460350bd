#!/bin/sh
# Brings Temporal's two databases up to date. Runs at every `docker compose up`.
set -eu

upgrade() {
  tool="temporal-sql-tool --plugin postgres12 --ep postgres -p 5432 -u shop --db $1"
  versions="/etc/temporal/schema/postgresql/v12/$2/versioned"
  # An update fails on a new database, which has no table of versions yet.
  $tool update-schema -d "$versions" || { $tool setup-schema -v 0.0 && $tool update-schema -d "$versions"; }
}

upgrade temporal temporal
upgrade temporal_visibility visibility
