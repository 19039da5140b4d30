"""Robust covariances, formed where the columns are well conditioned.

A fit is coef = F Q^H W b, where Q = A F is orthonormal under the weights. Its robust covariance is F M F^H. The meat M
is the Gram matrix of the scores w r q of the rows, or of their sums over clusters. Summed from the rows of A, it
would lose as many digits as the normal equations do.

Q itself is dense, even for dummies. So the scores are summed in a basis [Y D] that is as good. D has a dummy for each
level, and Y is what their effects leave of the other columns, in a Frame. Then Q = [Y D] H for a small H.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, adjoint, column_norms, column_scale, eps, substitute
from . import running
from .centred import Centred
from .least_squares import project_small
from .rank import Pseudoinverse, Rounding
from .regression import Estimates
from .running import Frame

# The share of their sizes by which two sums over the same rows may differ.
_TOLERANCE = 2.0**-38


class Checks(NamedTuple):
    """Sums that depend on every entry of the data, but not on the order of the rows."""

    rows: int
    probed: Array  # the Gram matrix of the columns, times a random vector
    squares: Array  # of the residuals


class Design(NamedTuple):
    """What turns a row into its scores. [X y] is its numbers, less `shift` and the `effects` of its levels."""

    shift: Array
    effects: Array
    coef: Array  # a row for each response: its residual is y - [1 X] coef
    units: Array  # the residuals are multiplied by these, so that no square overflows
    probe: Array
    frame: Frame  # that of [1 X]
    H: Array

    def in_frame(self, rows: Array) -> Array:
        """Rows of [1 X], or sums of such, as rows of Y."""
        Y = rows * self.frame.scale
        if self.frame.U is not None:
            substitute(Y, self.frame.U)
        return Y

    def meat(self, YY: Array, DY: Array, DD: Array) -> Array:
        """M for each response, from the blocks of the Gram matrix of its scores in [Y D]."""
        top, bottom = np.split(self.H, [YY.shape[-1]])
        mixed = adjoint(bottom) @ DY @ top
        return adjoint(top) @ YY @ top + mixed + mixed.conj().swapaxes(1, 2) + adjoint(bottom) @ DD @ bottom


class Sandwich(NamedTuple):
    design: Design
    F: Array  # its first row is that of the intercept, and zero if there is none
    expected: Checks
    sizes: Array  # bounds on the norms of the columns that are probed

    def agrees(self, found: Checks, merges: int, precision: float) -> bool:
        """Whether these are the sums of the rows that were fitted. `precision` is the eps of their coarsest column."""
        tolerance = _TOLERANCE + 16 * eps(float) * np.sqrt(merges)
        probe_size = np.abs(self.design.probe) @ self.sizes[: len(self.design.probe)]
        probed = np.abs(found.probed - self.expected.probed) <= tolerance * self.sizes * probe_size
        # In the `units`, rounding moves each residual's norm by the tolerance, however small that norm is.
        norms = np.sqrt(np.abs(self.expected.squares))
        reach = tolerance * (2 * norms + tolerance) + 16 * precision**2
        squares = np.abs(found.squares - self.expected.squares) <= reach
        return found.rows == self.expected.rows and bool(probed.all() and squares.all())


class Terms(NamedTuple):
    """The columns of a fit. Some may be dummies."""

    chosen: Array
    dummies: Sequence[range]  # all those of each categorical column that has one among the chosen
    intercept: bool


def sandwich(data: Centred, found: Estimates, terms: Terms, margin: float, merges: int) -> Sandwich:
    """The rows of the triangle stand for the data here: they have the same Gram matrix."""
    R, y, norms = data.projection
    levels = np.array([j for own in terms.dummies for j in own], np.intp)
    is_dummy = np.isin(terms.chosen, levels)
    numbers, dummies = terms.chosen[~is_dummy], terms.chosen[is_dummy]
    ones, X = R[:, :1], R[:, 1 + numbers]
    D = R[:, 1 + levels] + ones * data.shift[levels]

    def on_levels(of_dummies: Array, constant: Array) -> Array:
        """The effects of all levels. Those of the first categorical column take the constant."""
        effects = np.zeros((len(levels), len(constant)), R.dtype)
        effects[np.searchsorted(levels, dummies)] = of_dummies
        effects[: len(terms.dummies[0]) if terms.dummies else 0] += constant
        return effects

    on_dummies = _fit_on_dummies(data, numbers, dummies, merges)
    effects = on_levels(on_dummies, data.rest[numbers] - data.mean[dummies] @ on_dummies)

    def in_basis(C: Array, constant: Array) -> tuple[Array, Array]:
        """A C + constant, with A about its mean if there is an intercept, as a combination of [1 X] and of D."""
        origin = -data.rest[numbers] if terms.intercept else data.shift[numbers]
        constant = constant + origin @ C[~is_dummy] - terms.intercept * data.mean[dummies] @ C[is_dummy]
        of_ones = np.zeros_like(constant) if len(levels) else constant
        return np.vstack([of_ones, C[~is_dummy]]), effects @ C[~is_dummy] + on_levels(C[is_dummy], constant)

    coef, fitted = in_basis(found.coef, data.rest[data.m :] if terms.intercept else -data.shift[data.m :])
    B = np.hstack([ones, X - D @ effects])
    left = y - D @ fitted
    frame = running.frame_of(B, margin)

    first = np.eye(1, 1 + len(terms.chosen))[0] * terms.intercept / data.root_weight
    root = np.hstack([np.zeros((len(terms.chosen), 1)), found.root])
    of_b, of_levels = in_basis(root, first)
    of_b = of_b / frame.scale[:, None]
    H = np.vstack([of_b if frame.U is None else frame.U @ of_b, of_levels])
    F = np.vstack([first - terms.intercept * data.mean[terms.chosen] @ root, root])

    # Rounding is in proportion to the terms of each column, however much they cancel.
    by_levels = column_norms(column_norms(D)[:, None] * np.hstack([effects, fitted]))
    sizes = np.append(data.root_weight, column_norms(np.hstack([X, y])) + by_levels)
    of_numbers, of_y = np.split(sizes, [len(coef)])
    of_y += np.abs(norms)
    units = column_scale((of_y + of_numbers @ np.abs(coef))[None], float)
    draws = np.random.default_rng(0).uniform(1, 2, len(coef))
    probe = (draws * column_scale(of_numbers[None], float) * (of_numbers > 0)).astype(R.dtype)
    squares = np.square(column_norms(left - B @ coef) * units) + norms * units * np.abs(norms * units)
    expected = Checks(data.rows, adjoint(np.hstack([B, left])) @ (B @ probe), squares)
    shift = np.append(data.shift[numbers], data.shift[data.m :])
    design = Design(shift, np.hstack([effects, fitted]), np.ascontiguousarray(coef.T), units, probe, frame, H)
    return Sandwich(design, F, expected, sizes)


def _fit_on_dummies(data: Centred, numbers: Array, dummies: Array, merges: int) -> Array:
    """The coefficients of the dummies in a fit of each column of numbers, with an intercept."""
    R = data.projection.R
    if not len(numbers) or not len(dummies):
        return np.zeros((len(dummies), len(numbers)), R.dtype)
    own = project_small(R[1:, 1 + np.append(dummies, numbers)], len(dummies))
    sizes = data.root_weight * np.sqrt(np.abs(data.mean[dummies]))
    return Pseudoinverse(own.R, Rounding(eps(float), sizes, merges)).solve(own.y)
