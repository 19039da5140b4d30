"""Tables, as text and as HTML for Jupyter."""

import math
from collections.abc import Mapping, Sequence
from html import escape

import dask.array as da
from dask.utils import format_bytes


def describe(array: da.Array) -> str:
    shape = " x ".join("?" if math.isnan(size) else f"{size:,}" for size in array.shape)
    size = "" if math.isnan(array.nbytes) else f", {format_bytes(int(array.nbytes))}"
    return f"{shape} {array.dtype}{size}, {array.npartitions:,} chunk{'s' * (array.npartitions != 1)}"


def html_table(title: str, rows: Mapping[str, object]) -> str:
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    body = "".join(f"<tr>{cell('th', escape(k))}{cell('td', escape(str(v)))}</tr>" for k, v in rows.items())
    return f"<div><p><b>{escape(title)}</b></p><table>{body}</table></div>"


def printable(name: object) -> str:
    """A name from the user's data must not move the cursor of a terminal."""
    return str(name) if str(name).isprintable() else ascii(str(name))


def html_grid(title: str, rows: Sequence[Sequence[str]]) -> str:
    """The first row and the first column are headings."""

    def cells(row: Sequence[str], heading: bool) -> str:
        tags = ["th", *["th" if heading else "td"] * (len(row) - 1)]
        return "".join(f"<{tag}>{escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))

    body = "".join(f"<tr>{cells(row, not i)}</tr>" for i, row in enumerate(rows))
    # Jupyter would otherwise take what stands between two dollar signs for mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p><table>{body}</table></div>'


def text_grid(title: str, rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]
    return "\n".join([title, *lines])


def shortened(rows: list[list[str]], most: int | None) -> list[list[str]]:
    if most is None or len(rows) <= most:
        return rows
    return [*rows[: most - 5], ["..."] * len(rows[0]), *rows[-4:]]


def text_table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())
