"""Least squares with its statistics, from the triangle of the centred data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, adjoint, column_norms
from .centred import Centred
from .least_squares import Projection, combine_norms, project_small
from .rank import Pseudoinverse, Rounding, norms_outside


class Estimates(NamedTuple):
    """With a last axis for the right-hand sides. The covariance of one is sigma^2 F F^H."""

    coef: Array
    intercept: Array
    F: Array
    intercept_factor: float
    """Times sigma, the standard error of the intercept."""
    sigma: Array
    r2: Array
    rank: int
    freedom: float


def regress(data: Centred, columns: Sequence[int], intercept: bool, ridge: float, rounding: Rounding) -> Estimates:
    chosen = np.asarray(columns, np.intp)
    raw = data.about(np.zeros_like(data.shift))
    sizes = column_norms(raw.R[:, 1 + chosen])
    centred, about_mean = _restricted(data.projection, 1, chosen), rounding._replace(sizes=sizes)
    R, y, norms = problem = centred if intercept else _restricted(raw, 0, chosen)
    rounding = about_mean if intercept else rounding
    inverse = Pseudoinverse(R, rounding)
    if ridge:
        coef, F, lost, used = _ridge(problem, ridge, rounding)
    else:
        coef, F, lost, used = (
            inverse.solve(y),
            inverse.solve(np.eye(len(R))),
            norms_outside(inverse.left, y),
            inverse.rank,
        )
    residual, freedom = np.maximum(combine_norms([norms, lost]), 0), data.rows - intercept - used
    # As in statsmodels, R^2 is about the mean if the columns can form a constant.
    has_constant = intercept or Pseudoinverse(centred.R, about_mean).rank < inverse.rank
    total = centred if has_constant else problem
    with np.errstate(divide="ignore", invalid="ignore"):
        r2 = 1 - np.square(residual / combine_norms([total.norms, column_norms(total.y)]))
    sigma = residual / np.sqrt(freedom) if freedom > 0 else np.full(len(residual), np.nan)
    if not intercept:
        return Estimates(coef, np.zeros(len(sigma), coef.dtype), F, 0.0, sigma, r2, inverse.rank, freedom)
    constant = np.sum([part[data.m :] - part[chosen] @ coef for part in (data.shift, data.rest)], axis=0)
    factor = column_norms(np.append(data.mean[chosen] @ F, 1 / data.root_weight)[:, None])[0]
    return Estimates(coef, constant, F, float(factor), sigma, r2, inverse.rank, freedom)


def _restricted(whole: Projection, first: int, chosen: Array) -> Projection:
    """To these columns of A, and to the rows from `first` on."""
    R, y, norms = whole.R[first:, 1 + chosen], whole.y[first:], whole.norms
    if first and np.array_equal(chosen, np.arange(len(R))):
        return Projection(R, y, norms)
    part = project_small(np.hstack([R, y]), len(chosen))
    return part._replace(norms=combine_norms([norms, part.norms]))


def _ridge(problem: Projection, ridge: float, rounding: Rounding) -> tuple[Array, Array, Array, float]:
    """The coefficients, F, the residuals within the triangle, and the degrees of freedom that the fit uses."""
    (R, y, _), m = problem, len(problem.R)
    penalized = project_small(np.block([[R, y], [np.sqrt(ridge) * np.eye(m), np.zeros_like(y)]]), m)
    inverse = Pseudoinverse(penalized.R, rounding)
    coef, F = inverse.solve(penalized.y), inverse.solve(inverse.solve_adjoint(adjoint(R)))
    hat = R @ F
    return coef, F, column_norms(y - R @ coef), float(2 * np.trace(hat).real - np.linalg.norm(hat) ** 2)
