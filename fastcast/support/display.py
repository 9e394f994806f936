"""Numbers and tables as people read them."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any


def counted(count: int, singular: str, plural: str = "") -> str:
    """A count with its noun: "1 channel", "1,200 channels". Give the `plural` if it does not just add an s."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def to_digits(value: float, error: float) -> str:
    """To the second digit of an error."""
    digits = max(0, 1 - math.floor(math.log10(float(f"{error:.1e}")))) if 0 < error < math.inf else 6
    return f"{round(value, digits) + 0.0:.{digits}f}"


def with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    return f"{to_digits(value, error)} ± {to_digits(error, error)}"


def times(factor: float) -> str:
    """A rough factor, to two digits: "2.6 times" or "95,000 times"."""
    rounded = float(f"{factor:.2g}")
    return f"{rounded:,.0f} times" if 10 <= rounded < 1e7 else f"{rounded:.2g} times"


def cell_text(value: Any) -> str:
    """Five digits of a float, and nothing for NaN."""
    return ("" if value != value else f"{value:.5g}") if isinstance(value, float) else str(value)


def html_table(caption: str, rows: Iterable[Sequence[Any]], notes: Iterable[str] = ()) -> str:
    """For a notebook. The first row is the heading, and the `notes` are listed beneath."""

    def row(cells: Sequence[Any], tag: str) -> str:
        return (
            "<tr>"
            + "".join(f"<{tag} style='text-align:left'>{html.escape(cell_text(x))}</{tag}>" for x in cells)
            + "</tr>"
        )

    heading, *body = rows
    lines = [
        f"<b>{html.escape(caption)}</b><table>",
        row(heading, "th"),
        *(row(each, "td") for each in body),
        "</table>",
    ]
    items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
    return "\n".join(["<div>", *lines, f"<ul>{items}</ul>" * bool(items), "</div>"])
