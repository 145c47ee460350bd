"""All of the SQL that Stepwell runs, and its migrations."""
