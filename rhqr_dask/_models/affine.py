"""Predictions and scores: (X - shift) M + offset, lazily, for the columns of X that a model was fitted to."""

import functools
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np

from .._core.crossings import spans
from .._inputs import Axes, Labels, Table, as_array, chunking, find_columns, labelled, labels_along, recognize
from .._kernels import Array, double, working_dtype
from .._methods.filling import filled
from .._methods.products import shifted
from .._reads import Chunk, Graph, Ledger, Reader, aligned
from .._types import MatrixLike, StorageOptions
from .._warnings import warn
from .factors import Factor, coded, sizes_of

# Above this size of a chunk of whole rows, each chunk of columns is mapped on its own, and the results are added.
_WHOLE_ROWS_BYTES = 2**28

# The names of columns, as they are stored.
Names = list[int | str]


def plain_names(names: Sequence[Hashable] | None) -> Names | None:
    return [int(name) if isinstance(name, Integral) else str(name) for name in names] if names else None


class Affine(NamedTuple):
    """`shift` and the rows of M belong to the `columns` of X. A row with a gap in one of those gives NaN."""

    columns: Array
    shift: Array
    M: Array
    offset: Array
    in_double: bool = False  # whether the result stays in double precision, even if X is in single
    weight: int | None = None  # a further column, in which a gap gives NaN too
    fill: Array | None = None  # if given, what a gap in each of the columns counts as

    def within(self, first: int, end: int) -> Self:
        """The part of the map for the columns from `first` to `end`. Only the part from column 0 on has the offset."""
        own = (self.columns >= first) & (self.columns < end)
        offset = self.offset * (first == 0)
        part = self._replace(columns=self.columns[own] - first, shift=self.shift[own], M=self.M[own], offset=offset)
        return part if self.fill is None else part._replace(fill=self.fill[own])


class Features(NamedTuple):
    """The columns that a model was fitted to."""

    width: int
    names: Names | None = None
    axes: Axes | None = None
    was_unnamed: bool = False  # as for a Table
    factors: Sequence[Factor] = ()  # the categorical columns, whose dummies are the last of the features

    @property
    def numbers(self) -> int:
        """How many are no dummies."""
        return self.width - sum(sizes_of(self.factors))

    def dummies(self) -> list[range]:
        """The features of each factor."""
        return [range(self.numbers + own.start, self.numbers + own.stop) for own in spans(sizes_of(self.factors))]

    def factors_among(self, columns: Sequence[int] | Array) -> list[int]:
        """The numbers of the factors that have a dummy among these features."""
        return [j for j, own in enumerate(self.dummies()) if not set(columns).isdisjoint(own)]

    def transform(
        self, X: MatrixLike, affine: Affine, storage_options: StorageOptions, factors: Sequence[int] | None = None
    ) -> Any:
        """Tables and xarrays are matched by name. An array has all of the columns, or only those that the map uses.

        A table must have the categorical columns of these `factors`, which by default are all.
        """
        factors = range(len(self.factors)) if factors is None else factors
        if self.axes and labelled.is_data_array(X := labelled.with_labels(X, "X", None, storage_options)):
            labelled.require_same(X, self.axes, "X", "the fitted data")
            samples = Axes.of(X, [dim for dim in X.dims if dim not in self.axes.dims])
            matrix = as_array(labelled.as_matrix(X, samples.dims, self.axes.dims), "X")
            return labelled.label(apply({"X": matrix}, affine), samples, None)
        on_chosen = affine._replace(columns=np.arange(len(affine.columns)))
        wanted = [self.names[j] for j in affine.columns] if self.names else []
        if self.names and labelled.is_data_array(X) and (index := labels_along(X, 1)) is not None:
            chosen = X[:, find_columns(plain_names(list(index)) or [], wanted, "X")]
            return apply({"X": as_array(chosen, "X")}, on_chosen)
        found = recognize(X, "X", storage_options)
        if isinstance(found, Table) and factors:
            return self._with_levels(found, affine, factors)
        if self.names and isinstance(found, Table) and (names := plain_names(found.names) or []) != self.names:
            if (self.was_unnamed or found.was_unnamed) and go_by_position(self.names, names):
                warn("X has none of the names of the fitted columns, so they are matched by position.")
            else:
                (matrix,) = found.matrices({"X": find_columns(names, wanted, "X")})
                return apply({"X": matrix}, on_chosen)
        matrix = as_array(found, "X")
        if (width := matrix.shape[1]) not in (self.width, len(affine.columns)):
            raise ValueError(f"X has {width} columns, but the fitted data had {self.width}. Pass the same columns.")
        return apply({"X": matrix}, affine if width == self.width else on_chosen)

    def _with_levels(self, table: Table, affine: Affine, factors: Sequence[int]) -> da.Array:
        """A level adds its row of M, so the dummies are never formed."""
        plain = affine.columns < self.numbers
        M = np.zeros((self.width, affine.M.shape[1]), affine.M.dtype)
        M[affine.columns] = affine.M
        effects = [(self.factors[j], M[self.dummies()[j]]) for j in factors]
        wanted = [(self.names or [])[j] for j in affine.columns[plain]]
        labels = [table.label_column(factor.name, "X") for factor, _ in effects]
        X, *levels = table.matrices({"X": find_columns(plain_names(table.names) or [], wanted, "X")}, labels=labels)
        offset = affine.offset - affine.shift[~plain] @ affine.M[~plain]
        numbers = Affine(np.arange(len(wanted)), affine.shift[plain], affine.M[plain], offset)
        levels = [aligned(own, X.chunks[0], "X", "X") for own in levels]
        graph = Graph(inputs=[X, *levels])
        dtype = _dtype_of(X, affine)
        reader = functools.reduce(Reader.beside, levels, Reader.of(graph, {"X": X}, dtype=double(dtype)))
        reader.map("transform", _of_levels, graph.constant("map", numbers), graph.constant("effects", effects), dtype)
        return graph.array("transform", (reader.sizes, M.shape[1:]), dtype)


def go_by_position(one: Names | None, other: Names | None) -> bool:
    """Whether the names of a Polars or Arrow table say nothing of these others, so that only their order can."""
    return not one or not other or (len(one) == len(other) and not set(one) & set(other))


def _dtype_of(X: da.Array, affine: Affine) -> np.dtype:
    dtype = np.result_type(working_dtype(X.dtype), np.complex64 if affine.M.dtype.kind == "c" else np.float32)
    return double(dtype) if affine.in_double else dtype


def _of_levels(chunk: Chunk, affine: Affine, effects: Sequence[tuple[Factor, Array]], dtype: np.dtype) -> Array:
    result = _of_chunk(chunk, affine, chunk.dtype)
    for labels, (factor, M) in zip(chunk.beside, effects, strict=True):
        own, codes = coded(Labels.of(labels), factor.name)
        if (unseen := np.flatnonzero((places := factor.places(own.levels)) < 0)).size:
            raise factor.unseen(own.only(unseen).levels, "X")
        result += np.concatenate([M[places], np.full((1, M.shape[1]), np.nan)])[codes]
    return result.astype(dtype, copy=False)


def chunked_for_samples(scores: da.Array, vectors: Array) -> da.Array:
    """The scores in chunks so short that those of scores @ vectors, which may be far wider, have the usual size."""
    rows = max(chunking.CHUNK_BYTES // (vectors.shape[1] * vectors.itemsize), 1)
    return scores.rechunk({0: rows if max(scores.chunks[0]) > rows else None, 1: -1})


def apply(arrays: dict[str, da.Array], affine: Affine, ledger: Ledger | None = None) -> da.Array:
    """The map, applied to the first of the `arrays`. With the `ledger` of an earlier read, a change is an error."""
    graph = Graph(inputs=arrays.values())
    X = next(iter(arrays.values()))
    dtype = _dtype_of(X, affine)
    reader = Reader.of(graph, arrays, dtype=double(dtype), ledger=ledger)
    strips = [reader]
    if ledger is None and max(X.chunks[0]) * X.shape[1] * X.dtype.itemsize > _WHOLE_ROWS_BYTES:
        graph.in_parts = True
        strips = [reader.strip(graph, [j]) for j in range(X.numblocks[1])]
    terms = []
    for j, strip in enumerate(strips):
        first = strip.spans[0].first
        own = graph.constant(f"map-{j}", affine.within(first, first + strip.width))
        kind = dtype if len(strips) == 1 else reader.dtype
        strip.map(f"transform-{j}", _of_chunk, own, kind)
        terms.append(graph.array(f"transform-{j}", (strip.sizes, affine.M.shape[1:]), kind))
    return terms[0] if len(terms) == 1 else da.stack(terms).sum(axis=0).astype(dtype)


def _of_chunk(chunk: Chunk, affine: Affine, dtype: np.dtype) -> Array:
    columns, shift, M, offset = affine.columns, affine.shift, affine.M, affine.offset
    result = np.empty((chunk.rows, M.shape[1]), dtype)
    every = np.array_equal(columns, np.arange(chunk.width))
    for row, piece in chunk.pieces(0, gaps=True, sparse_gaps=affine.fill is not None):
        X = piece if every else piece[:, columns]
        X = X if affine.fill is None else filled(X, affine.fill, 0)
        X, left = shifted(X, shift, 0)
        result[row : row + X.shape[0]] = X @ M + (offset - left @ M)
        if affine.weight is not None and isinstance(piece, np.ndarray):
            result[row + np.flatnonzero(np.isnan(piece[:, affine.weight]))] = np.nan
    return result
