"""Rows compressed to a triangle about their own mean, so that a large mean costs no digits.

A shift near the mean is subtracted in double precision, and a column of ones takes up what is left of the mean.
So the first row of the triangle holds that rest, and the rows below it are the triangle of the centred data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, narrow
from . import running
from .least_squares import Projection, combine_norms, project_small


class Centred(NamedTuple):
    """The Projection of sqrt(w) (b - shift) on sqrt(w) [1, A - shift]. `shift` has A's columns, then b's."""

    rows: int
    shift: Array
    projection: Projection

    @classmethod
    def empty(cls, rows: int, m: int, count: int, dtype: np.dtype) -> "Centred":
        """The triangle of rows whose weights are all zero."""
        projection = Projection(np.zeros((m + 1, m + 1), dtype), np.zeros((m + 1, count), dtype), np.zeros(count))
        return cls(rows, np.zeros(m + count, dtype), projection)

    @property
    def m(self) -> int:
        return len(self.projection.R) - 1

    @property
    def responses(self) -> int:
        return len(self.projection.norms)

    @property
    def root_weight(self) -> float:
        return float(self.projection.R[0, 0].real)

    @property
    def rest(self) -> Array:
        """The mean less the shift."""
        R, y, _ = self.projection
        return np.concatenate([R[0, 1:], y[0]]) / (self.root_weight or np.nan)

    @property
    def mean(self) -> Array:
        return self.shift + self.rest

    def about(self, shift: Array) -> Projection:
        """The same rows with another shift."""
        R, y, norms = (part.copy() for part in self.projection)
        with np.errstate(over="ignore", invalid="ignore"):
            step = narrow(self.root_weight * (self.shift - shift), R.dtype)
        R[0, 1:] += step[: self.m]
        y[0] += step[self.m :]
        return Projection(R, y, norms)

    def reordered(self, columns: Sequence[int], responses: Sequence[int]) -> "Centred":
        """The same rows, with the columns of A and of b in these orders."""
        R, y, norms = self.projection
        own = Projection(R[:, [0, *(1 + j for j in columns)]], y[:, list(responses)], norms[list(responses)])
        if self.root_weight and list(columns) != sorted(columns):
            R, y, rest = project_small(np.hstack([own.R, own.y]), len(R))
            own = Projection(R, y, combine_norms([rest, own.norms]))
        return Centred(self.rows, self.shift[[*columns, *(self.m + j for j in responses)]], own)

    def widened(self, places: Array, m: int) -> "Centred":
        """The same rows with m columns in A. Its own go to these `places`, and the others are zero."""
        own = self.reordered(np.argsort(places).tolist(), range(self.responses))
        if m == self.m:
            return own
        wide = Centred.empty(self.rows, m, self.responses, self.shift.dtype)
        kept = np.append(0, 1 + np.sort(places))
        wide.projection.R[np.ix_(kept, kept)] = own.projection.R
        wide.projection.y[kept] = own.projection.y
        wide.projection.norms[:] = own.projection.norms
        wide.shift[np.append(kept[1:] - 1, np.arange(m, len(wide.shift)))] = own.shift
        return wide

    def scaled(self, factor: float) -> "Centred":
        """The same rows, with their weights times factor^2."""
        return self._replace(projection=Projection(*(part * factor for part in self.projection)))

    def astype(self, dtype: np.dtype) -> "Centred":
        R, y, norms = self.projection
        return Centred(self.rows, self.shift.astype(dtype), Projection(R.astype(dtype), y.astype(dtype), norms))


def merge(parts: Sequence[Centred]) -> Centred:
    rows = sum(part.rows for part in parts)
    dtype = np.result_type(*(part.shift.dtype for part in parts))
    parts = [part.astype(dtype) for part in parts if part.root_weight] or [parts[0].astype(dtype)]
    if len(parts) == 1:
        return parts[0]._replace(rows=rows)
    roots = np.array([part.root_weight for part in parts])
    shares = np.square(roots / roots.max())
    base = parts[int(np.argmax(roots))].shift
    # Written so that a constant column keeps its value as its shift, and stays exactly zero.
    with np.errstate(over="ignore", invalid="ignore"):
        shift = base + shares / shares.sum() @ np.array([part.shift - base + part.rest for part in parts])
    return Centred(rows, shift, running.merge([part.about(shift) for part in parts]))
