"""The shop's steps, models, tables and migrations."""
