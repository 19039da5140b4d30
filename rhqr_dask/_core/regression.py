"""Least squares with its statistics, from the triangle of the centred data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, adjoint, column_norms
from .centred import Centred
from .least_squares import Projection, combine_norms, project_small
from .rank import Pseudoinverse, Rounding, norms_outside


class Estimates(NamedTuple):
    """A fit, with a last axis for the right-hand sides. The covariance of each column of coef is sigma^2 F F^H."""

    coef: Array
    intercept: Array
    F: Array
    intercept_factor: float  # times sigma, the standard error of the intercept
    sigma: Array
    r2: Array
    rank: int


def regress(data: Centred, columns: Sequence[int], intercept: bool, ridge: float, rounding: Rounding) -> Estimates:
    chosen = np.asarray(columns, np.intp)
    raw = data.about(np.zeros_like(data.shift))
    sizes = column_norms(raw.R[:, 1 + chosen])
    centred = _restricted(data.projection, 1, chosen)
    about_mean = rounding._replace(sizes=sizes)
    R, y, norms = problem = centred if intercept else _restricted(raw, 0, chosen)
    rounding = about_mean if intercept else rounding
    inverse = Pseudoinverse(R, rounding)
    coef, F, lost, used = _ridge(problem, ridge, rounding) if ridge else _ordinary(inverse, y)
    residual = np.maximum(combine_norms([norms, lost]), 0)
    freedom = data.rows - intercept - used
    # As in statsmodels, R^2 is about the mean if the columns can form a constant.
    has_constant = intercept or Pseudoinverse(centred.R, about_mean).rank < inverse.rank
    total = centred if has_constant else problem
    with np.errstate(divide="ignore", invalid="ignore"):
        r2 = 1 - np.square(residual / combine_norms([total.norms, column_norms(total.y)]))
    sigma = residual / np.sqrt(freedom) if freedom > 0 else np.full(len(residual), np.nan)
    if not intercept:
        return Estimates(coef, np.zeros(len(sigma), coef.dtype), F, 0.0, sigma, r2, inverse.rank)
    constant = np.sum([part[data.m :] - part[chosen] @ coef for part in (data.shift, data.rest)], axis=0)
    factor = column_norms(np.append(data.mean[chosen] @ F, 1 / data.root_weight)[:, None])[0]
    return Estimates(coef, constant, F, float(factor), sigma, r2, inverse.rank)


def _restricted(whole: Projection, first: int, chosen: Array) -> Projection:
    """The problem with only the `chosen` columns of A, and the rows from `first` on."""
    R = whole.R[first:, 1 + chosen]
    y = whole.y[first:]
    if first and np.array_equal(chosen, np.arange(len(R))):
        return Projection(R, y, whole.norms)
    part = project_small(np.hstack([R, y]), len(chosen))
    return part._replace(norms=combine_norms([whole.norms, part.norms]))


class _Coefficients(NamedTuple):
    coef: Array
    F: Array
    residuals: Array  # within the triangle
    freedom: float  # the degrees of freedom that the fit uses


def _ordinary(inverse: Pseudoinverse, y: Array) -> _Coefficients:
    return _Coefficients(inverse.solve(y), inverse.solve(np.eye(len(y))), norms_outside(inverse.left, y), inverse.rank)


def _ridge(problem: Projection, ridge: float, rounding: Rounding) -> _Coefficients:
    R, y, _ = problem
    m = len(R)
    penalized = project_small(np.block([[R, y], [np.sqrt(ridge) * np.eye(m), np.zeros_like(y)]]), m)
    inverse = Pseudoinverse(penalized.R, rounding)
    coef = inverse.solve(penalized.y)
    F = inverse.solve(inverse.solve_adjoint(adjoint(R)))
    hat = R @ F
    return _Coefficients(coef, F, column_norms(y - R @ coef), float(2 * np.trace(hat).real - np.linalg.norm(hat) ** 2))
