"""`python -m fastcast`."""

from .cli import as_program

raise SystemExit(as_program())
