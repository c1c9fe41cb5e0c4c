"""`python -m coopt` is the command line."""

from coopt.cli import main

raise SystemExit(main())
