"""The triangle of rows with dummies, found without ever forming the dummies.

With the dummies D, the numbers [A b] - shift are D E + V, where the effects E are their least-squares fit on D. For
one categorical column those are the means of its levels. V is orthogonal to D and as narrow as [A b], and its
triangle is found as that of any rows. Two such parts merge as two means and variances do: what separates their
effects from the common ones joins V.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, narrow
from . import running
from .centred import Centred
from .crossings import Crossings, Root, spans
from .least_squares import Projection, combine_norms, project_alike, project_small

# Levels whose weights are at most this far apart make rows of a like size.
_ALIKE = 2.0**20


class Absorbed(NamedTuple):
    """Each level has some weight."""

    rows: int
    shift: Array
    crossings: Crossings
    counts: Crossings  # the same without weights
    root: Root
    effects: Array
    within: Projection  # that of V

    def scaled(self, factor: float) -> "Absorbed":
        root = self.root._replace(
            **{name: getattr(self.root, name) * factor for name in ("lengths", "beside", "below")}
        )
        within = Projection(*(part * factor for part in self.within))
        return self._replace(crossings=self.crossings.scaled(factor**2), root=root, within=within)

    def centred(self, order: Array) -> Centred:
        """With the dummies as further columns of A, in this order."""
        m = len(self.within.R)
        D = self.root.dense()
        ones = D[:, spans(self.crossings.sizes)[0]].sum(axis=1, keepdims=True)
        shares = np.concatenate([own / own.sum() for own in self.crossings.weights])[order]
        A, b = np.split(self.root.times(self.effects), [m], axis=1)
        R, y, norms = self.within
        below = [np.zeros((m, 1)), R, np.zeros((m, len(order))), y]
        rows = np.block([[ones, A, D[:, order] - ones * shares, b], below])
        weights = np.concatenate(self.crossings.weights)
        # The dummies depend on the ones, which makes `project_small` ten times slower than Householder QR.
        project = project_alike if weights.max() <= _ALIKE * weights.min() else project_small
        whole = project(rows, 1 + m + len(order))
        shift = np.concatenate([self.shift[:m], shares, self.shift[m:]])
        return Centred(self.rows, shift, whole._replace(norms=combine_norms([norms, whole.norms])))


def fitted(root: Root, sums: Array) -> Array:
    """The effects, from D^T W ([A b] - shift)."""
    with np.errstate(over="ignore", invalid="ignore"):
        return narrow(root.solve(narrow(sums, sums.dtype)), sums.dtype)


def merge(parts: Sequence[Absorbed], places: Sequence[Sequence[Array]], sizes: Sequence[int]) -> Absorbed | None:
    """`places` and `sizes` are as for the Crossings. None if their total is too ill conditioned."""
    crossings = Crossings.total([part.crossings for part in parts], places, sizes)
    counts = Crossings.total([part.counts for part in parts], places, sizes)
    if (root := Root.checked(crossings, counts)) is None:
        return None
    weights = np.array([part.crossings.weights[0].sum() for part in parts])
    base = parts[int(np.argmax(weights))].shift
    # Written so that a constant column keeps its value as its shift, and stays exactly zero.
    shift = base + weights / weights.sum() @ np.array([part.shift - base for part in parts])
    starts = [span.start for span in spans(sizes)]
    rows = [np.concatenate([first + where for first, where in zip(starts, own, strict=True)]) for own in places]
    effects = np.zeros((sum(sizes), len(shift)), shift.dtype)

    def apart(part: Absorbed, where: Array) -> Array:
        own = part.effects.copy()
        own[: part.crossings.sizes[0]] += part.shift - shift
        return own - effects[where]

    for _ in range(2):  # the second round takes up the rounding of the first
        sums = np.zeros_like(effects)
        for part, where in zip(parts, rows, strict=True):
            sums[where] += part.root.squared_times(apart(part, where))
        effects += fitted(root, sums)
    between = np.concatenate([part.root.times(apart(part, where)) for part, where in zip(parts, rows, strict=True)])
    m, count = parts[0].within.y.shape
    within = running.merge(
        [*(part.within for part in parts), Projection(between[:, :m], between[:, m:], np.zeros(count))]
    )
    return Absorbed(sum(part.rows for part in parts), shift, crossings, counts, root, effects, within)
