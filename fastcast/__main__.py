"""`python -m fastcast`."""

from .cli import as_program

if __name__ == "__main__":  # the API reference imports every module
    raise SystemExit(as_program())
