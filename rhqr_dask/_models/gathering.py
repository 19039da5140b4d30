"""The read behind `summarize` and a tall `pca`, run now."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._inputs import Problem
from .._inputs.listing import warn_of_absent_chunks
from .._jobs.memory import footprint, refuse_if_too_large, row_bytes
from .._kernels.arrays import Array
from .._methods import routes
from .._reads.chunk import BadEntry, BadEntryError
from .._reads.execute import now
from .._reads.graph import Graph
from .._reads.reader import Reader
from .._reads.shapes import aligned, as_columns, check_rows
from .._sketch import check_choice
from . import centring
from .centring import Layout, Moments


class Options(NamedTuple):
    """Those of `pca`."""

    k: int | None
    center: bool
    scale: bool
    drop: bool
    progress: bool


def drops(missing: str) -> bool:
    return check_choice("missing", missing, ("raise", "drop")) == "drop"


def check_weights(weights: da.Array) -> da.Array:
    if weights.shape[1:] not in ((), (1,)) or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be one real number for each row, but has shape {weights.shape} and dtype {weights.dtype}."
        )
    return weights


def sample_weights(problem: Problem, drop: bool) -> Array:
    """In memory, for a wide matrix. NaN for a sample whose weight is missing."""
    if problem.weights is None:
        return np.ones(len(problem.A))
    weights: Array = np.ma.filled(np.ma.asarray(check_weights(problem.weights).compute(), float), np.nan).ravel()
    check_rows(da.from_array(weights), len(problem.A), "weights", "X")
    bad = {"a negative number": weights < 0, "an infinity": np.isinf(weights), "a NaN": np.isnan(weights) & (not drop)}
    for value, rows in bad.items():
        if rows.any():
            raise BadEntryError(BadEntry("weights", int(np.argmax(rows)), 0, value))
    return weights


def side_by_side(problem: Problem, label: str) -> dict[str, da.Array]:
    """Its matrices with the same row chunks, by their names."""
    A, b, weights, *_ = problem
    others = {"b": b, "weights": None if weights is None else check_weights(weights)}
    return {label: A} | {
        name: aligned(as_columns(other), A.chunks[0], name, label)
        for name, other in others.items()
        if other is not None
    }


@contextmanager
def naming_columns(names: Mapping[str, list[Any]]) -> Iterator[None]:
    """Reports a bad entry with the name of its column, and with the fixes that these calls have."""
    try:
        yield
    except BadEntryError as error:
        label, row, column, value, alone = error.args[0]
        name = names[label][column] if label in names else column
        place = f"row {row}" + f", column {name!r}" * (label in names or not alone)
        fix = "Replace it, or leave that row out."
        if value in ("a NaN", "a masked entry"):
            fix = "Fill such entries, or pass missing='drop' (--missing drop) to leave their rows out."
        if label == "b" and not alone:
            rest = "leave its name out of b" if label in names else f"pass numpy.delete(b, {column}, axis=1)"
            fix += f" To go on without that column, {rest}."
        raise ValueError(f"{label} has {value} at {place}. {fix}") from None


def gather(arrays: dict[str, da.Array], drop_rows: bool, drop_features: bool, progress: bool) -> tuple[Moments, Array]:
    """The Moments of all rows, and the ledger."""
    label, A = next(iter(arrays.items()))
    count = arrays["b"].shape[1] if "b" in arrays else 0
    layout = Layout(A.shape[1], count, "weights" in arrays, drop_rows, drop_features)
    route = routes.tree(A.chunks[0], layout.m + 1, row_bytes(A, count + layout.weighted), "it takes one read")
    refuse_if_too_large(A, footprint(A, layout.spec, route), label)
    if count:
        refuse_if_too_large(arrays["b"], footprint(A, layout.spec, route, beside=count), f"{label} and b")
    warn_of_absent_chunks(list(arrays.values()))
    reader = Reader.of(Graph(uuid.uuid4().hex, inputs=arrays.values()), arrays).in_double()
    assert route.groups is not None
    tree = centring.summarize(reader, layout, route.groups)
    moments, ledger = now(reader.graph, tree.root, tree.reader.ledger, progress=progress)
    return moments, ledger
