"""`python -m stepwell` is the `stepwell` command."""

from stepwell.cli.main import main

main()
