"""`python -m fastcast`."""

from .cli import main

raise SystemExit(main())
