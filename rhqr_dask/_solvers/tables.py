"""HTML tables for Jupyter."""

from __future__ import annotations

import math
from collections.abc import Mapping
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


def text_table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())
