"""What is done to the data before a model is fitted: gaps, weights, centring and scaling.

The samples are the rows of what is read, or its columns if the matrix is wide and its adjoint is read. The policy
here is the same for both. The arithmetic that applies it differs between dense and sparse data, and lies with each
method.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self

import dask.array as da
import numpy as np

from .._inputs import Problem
from .._kernels import Array, eps
from .._methods.filling import filled, has_gaps, observed
from .._methods.products import blanked, completed
from .._reads import BadEntry, BadEntryError, Chunk, as_columns, check_rows
from .._sketch import check_choice
from .._types import Block


class Piece(NamedTuple):
    """Consecutive rows of a chunk. If samples with gaps are dropped, it has zeros in those gaps."""

    row: int  # the number of the first row, counted within the chunks of the task
    values: Block
    weights: Array | None  # the weight of each row, if the rows are weighted samples
    gaps: Array | None  # a mask of the missing values, with a last column for any weights; None if there can be none

    def rows_with_values(self) -> Array:
        return np.ones(self.values.shape[0], bool) if self.gaps is None else ~self.gaps.all(axis=1)

    def weights_without(self, dropped: Array | None) -> Array | None:
        """A sample that is dropped stays in its place, with the weight 0. None stands for weights of 1."""
        return self.weights if dropped is None else np.where(dropped, 0, 1.0 if self.weights is None else self.weights)


class Scaling(NamedTuple):
    """A feature becomes (feature - shift) / divisor."""

    shift: Array
    divisor: Array


class Preparation(NamedTuple):
    center: bool = True
    scale: bool = False
    drop: bool = False  # whether a sample with a gap is left out; otherwise a gap is an error
    drop_features: bool = False  # whether a feature that every sample lacks is left out first, so that they stay
    weighted: bool = False  # for samples in rows: whether the weight of each is read with it, as the last column
    shares: Array | None = None  # for samples in columns: their weights, which add up to 1; 0 for a dropped one
    fills: bool = False  # whether a gap counts as the mean of its feature
    fill: Array | None = None  # for samples in rows: those means, once a read has found them

    @classmethod
    def of(
        cls,
        missing: str,
        *,
        center: bool = True,
        scale: bool = False,
        drop_features: bool = False,
        may_fill: bool = False,
    ) -> Self:
        if isinstance(missing, str) and missing == "mean" and not may_fill:
            raise ValueError(
                "missing='mean' is for pca alone: a summary takes one read, and a regression on filled gaps reports "
                "errors that are too small. Pass missing='drop', or fill the gaps first."
            )
        check_choice("missing", missing, ("raise", "drop", "mean") if may_fill else ("raise", "drop"))
        drop = missing == "drop"
        return cls(bool(center), bool(scale), drop, drop and drop_features, fills=missing == "mean")

    def pieces(self, chunks: Iterable[Chunk], *, dense: bool = False, single: bool = False) -> Iterator[Piece]:
        """A piece may overwrite the one before. Unless `dense`, a sparse chunk without gaps stays in CSR form.

        With `single`, dense values may stay in single precision. Gaps that count as a mean are NaN until there is
        a `fill`. For samples in columns, `features` fills them.
        """
        allowed = self.drop or self.fills
        for chunk in chunks:
            if dense:
                pieces = chunk.tiles(0, gaps=allowed, single=single)
            else:
                pieces = chunk.pieces(0, gaps=allowed, sparse_gaps=self.fills)
            for row, values in pieces:
                gaps = np.isnan(values) if self.drop and isinstance(values, np.ndarray) else None
                if gaps is not None and gaps.any():
                    values = np.where(gaps, 0, values)
                weights = None
                if self.weighted:
                    weights = (values[:, -1] if isinstance(values, np.ndarray) else values[:, -1:].toarray()[:, 0]).real
                    weights = weights.astype(float, copy=False)
                    values = values[:, :-1]
                    if (weights < 0).any():
                        raise chunk.bad_entry(row + int(np.argmax(weights < 0)), chunk.width - 1, "a negative number")
                    if self.fills and np.isnan(weights).any():
                        raise chunk.bad_entry(row + int(np.argmax(np.isnan(weights))), chunk.width - 1, "a NaN")
                if self.fill is not None:
                    values = filled(values, self.fill, axis=0)
                yield from self._completed(Piece(chunk.offset + row, values, weights, gaps))

    def _completed(self, piece: Piece) -> Iterator[Piece]:
        weights, axis = (piece.weights, 0) if self.shares is None else (self.shares, 1)
        for row, values in completed(piece.values, weights, axis):
            own = None if piece.weights is None else piece.weights[row : row + values.shape[0]]
            yield piece._replace(row=piece.row + row, values=values, weights=own)

    def features(self, chunks: Iterable[Chunk], *, dense: bool = False) -> Iterator[tuple[Piece, Array]]:
        """For samples in columns: the pieces, and which of their features are present. The others are zero."""
        assert self.shares is not None
        for piece in self.pieces(chunks, dense=dense):
            if self.fills and has_gaps(piece.values):
                mean, share = observed(piece.values, self.shares, axis=1)
                values = blanked(filled(piece.values, mean, axis=1), share, axis=0)
                yield piece._replace(values=values), share > 0
            else:
                yield piece, piece.rows_with_values()

    def scaling(self, mean: Array, deviation: Array) -> Scaling:
        """A feature that varies by no more than the rounding of its mean is constant, and is not divided."""
        divisor = np.where(self.scale & (deviation > 2 * eps(float) * np.abs(mean)), deviation, 1.0)
        return Scaling(mean if self.center else np.zeros_like(mean), divisor)


def incomplete(gaps: Array, present: Array | None = None) -> Array:
    """The samples, one in each row of `gaps`, that lack a feature which is `present`, or their weight or response.

    By default a feature is present if any of these samples has it.
    """
    present = ~gaps.all(axis=0) if present is None else present
    return gaps[:, np.pad(present, (0, gaps.shape[1] - len(present)), constant_values=True)].any(axis=1)


def present_in_any(present: Sequence[Array]) -> Array:
    """The features that any of several runs of samples has.

    A run that lacks one of these lacks it in every sample, so the caller drops that whole run.
    """
    return np.logical_or.reduce(present)


def _checked_weights(weights: da.Array) -> da.Array:
    if weights.shape[1:] not in ((), (1,)) or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be one real number for each row, but has shape {weights.shape} and dtype {weights.dtype}."
        )
    return weights


def columns_beside(problem: Problem) -> dict[str, da.Array]:
    """For samples in rows: b and the weights as matrices, under the keys "b" and "weights"."""
    others = {"b": problem.b, "weights": None if problem.weights is None else _checked_weights(problem.weights)}
    return {name: as_columns(other) for name, other in others.items() if other is not None}


def weights_in_memory(problem: Problem, preparation: Preparation) -> Array:
    """For samples in columns: their checked weights, with NaN for a missing one."""
    if problem.weights is None:
        return np.ones(len(problem.A))
    weights: Array = np.ma.filled(np.ma.asarray(_checked_weights(problem.weights).compute(), float), np.nan).ravel()
    check_rows(len(weights), len(problem.A), "weights", "X")
    gaps = np.isnan(weights) & (not preparation.drop)
    for value, rows in {"a negative number": weights < 0, "an infinity": np.isinf(weights), "a NaN": gaps}.items():
        if rows.any():
            raise BadEntryError(BadEntry("weights", int(np.argmax(rows)), 0, value))
    return weights


@contextmanager
def naming_columns(
    names: Mapping[str, Sequence[Hashable]], for_gaps: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Reports a bad entry with the name of its column, and with the fixes that these calls have.

    `for_gaps` has what else a call can do about a gap, by the label of the matrix.
    """
    try:
        yield
    except BadEntryError as error:
        entry = error.entry
        own = names.get(entry.label or "")
        place = entry.where
        if own or not entry.alone:
            place += f", column {own[entry.column] if own else entry.column!r}"
        fix = "Replace it, or leave that row out."
        if entry.value in ("a NaN", "a masked entry"):
            fix = "Fill such entries, or pass missing='drop' (--missing drop) to leave their rows out."
            if for_gaps and (other := for_gaps.get(entry.label or "")):
                fix += f" {other}"
        if entry.label == "b" and not entry.alone:
            rest = "leave its name out of b" if own else f"pass numpy.delete(b, {entry.column}, axis=1)"
            fix += f" To go on without that column, {rest}."
        raise ValueError(f"{entry.label} has {entry.value} at {place}. {fix}") from None
