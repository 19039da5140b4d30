"""Tables, as text and as HTML for Jupyter."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import islice
from typing import NamedTuple

import dask.array as da
from dask.utils import format_bytes

_MOST_TABLES = 5

# A shortened table keeps this many rows at its end.
_LAST_ROWS = 4


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def describe(array: da.Array) -> str:
    shape = " x ".join("?" if math.isnan(size) else f"{size:,}" for size in array.shape)
    size = "" if math.isnan(array.nbytes) else f", {format_bytes(int(array.nbytes))}"
    return f"{shape} {array.dtype}{size}, {counted(array.npartitions, 'chunk')}"


def _html(title: str, body: str, notes: Sequence[str] = ()) -> str:
    """The classes keep Jupyter from taking what stands between two dollar signs for mathematics."""
    parts = [f"<p><b>{escape(title)}</b></p><table>{body}</table>", *(f"<p>{escape(note)}</p>" for note in notes)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def html_table(title: str, rows: Mapping[str, object]) -> str:
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    lines = (f"<tr>{cell('th', escape(name))}{cell('td', escape(str(value)))}</tr>" for name, value in rows.items())
    return _html(title, "".join(lines))


def text_table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())


def printable(name: object) -> str:
    """A name from the user's data must not move the cursor of a terminal."""
    return str(name) if str(name).isprintable() else ascii(str(name))


class Grid(NamedTuple):
    """A table of figures. Its first row and its first column are headings."""

    title: str
    rows: list[list[str]]
    notes: Sequence[str] = ()

    def shortened(self, most: int) -> "Grid":
        if len(self.rows) <= most:
            return self
        dots = ["..."] * len(self.rows[0])
        return self._replace(rows=[*self.rows[: most - _LAST_ROWS - 1], dots, *self.rows[-_LAST_ROWS:]])

    def text(self) -> str:
        first, *widths = (max(map(len, column)) for column in zip(*self.rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in self.rows]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        def cell(text: str, is_heading: bool) -> str:
            return f"<th>{escape(text)}</th>" if is_heading else f"<td>{escape(text)}</td>"

        rows = ("".join(cell(text, 0 in (i, j)) for j, text in enumerate(row)) for i, row in enumerate(self.rows))
        return _html(self.title, "".join(f"<tr>{row}</tr>" for row in rows), self.notes)


class Tabulated:
    """A result that prints as tables. `repr` and Jupyter shorten them."""

    _most_rows = 60

    def _grids(self) -> Iterable[Grid]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n\n".join(grid.text() for grid in self._grids())

    def __repr__(self) -> str:
        return "\n\n".join(grid.shortened(self._most_rows).text() for grid in islice(self._grids(), _MOST_TABLES))

    def _repr_html_(self) -> str:
        return "".join(grid.shortened(self._most_rows).html() for grid in islice(self._grids(), _MOST_TABLES))
