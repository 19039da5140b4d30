"""Least squares with its statistics, from the triangle of the centred data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, adjoint, column_norms, eps
from .centred import Centred
from .constant import Constant
from .evenness import Rounded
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
    root: Array  # coef = root root^H A^H W b, where A root is orthonormal, or with a ridge shorter
    freedom: float  # the degrees of freedom that are left
    has_constant: bool  # whether r2 is about the mean
    dependent: Array  # the columns whose coefficients the data do not determine
    constant: "tuple[Constant, Estimates] | None" = None  # if this is a fit with an intercept under other names


def regress(
    data: Centred,
    columns: Sequence[int],
    intercept: bool,
    ridge: float,
    rounding: Rounding,
    even: Rounded | None = None,
) -> Estimates:
    """`even` has the same rows with even rounding errors, if those of `data` are not."""
    chosen = np.asarray(columns, np.intp)
    centred = _Problem.of(data, chosen, True, rounding, even)
    if intercept:
        return _estimates(data, chosen, centred, centred, ridge)
    R = centred.rows.R / data.root_weight
    if not ridge and (constant := Constant.among(data.mean[chosen], R, centred.inverse.null)):
        return _without_intercept(data, chosen, _estimates(data, chosen, centred, centred, ridge), constant)
    return _estimates(data, chosen, _Problem.of(data, chosen, False, rounding, even), centred, ridge)


def _without_intercept(data: Centred, chosen: Array, found: Estimates, constant: Constant) -> Estimates:
    F = np.hstack([found.F, np.zeros((len(chosen), 1))])
    return found._replace(
        coef=constant.spread(found.intercept, found.coef),
        intercept=np.zeros_like(found.intercept),
        F=constant.spread(np.append(-data.mean[chosen] @ found.F, 1 / data.root_weight), F),
        intercept_factor=0.0,
        rank=found.rank + 1,
        dependent=constant.dependent,
        constant=(constant, found),
    )


def _estimates(data: Centred, chosen: Array, problem: "_Problem", centred: "_Problem", ridge: float) -> Estimates:
    """There is an intercept if the `problem` is the `centred` one."""
    intercept = problem is centred
    y, norms = problem.rows.y, problem.rows.norms
    coef, F, root, lost, used = (
        _ridge(problem.rows, ridge, problem.rounding) if ridge else _ordinary(problem.inverse, y)
    )
    residual = np.maximum(combine_norms([norms, lost]), 0)
    freedom = data.rows - intercept - used
    # As in statsmodels, R^2 is about the mean if the columns can form a constant.
    has_constant = intercept or centred.inverse.rank < problem.inverse.rank
    total = centred.rows if has_constant else problem.rows
    with np.errstate(divide="ignore", invalid="ignore"):
        r2 = 1 - np.square(residual / combine_norms([total.norms, column_norms(total.y)]))
    sigma = residual / np.sqrt(freedom) if freedom > 0 else np.full(len(residual), np.nan)
    constant = np.zeros(len(sigma), coef.dtype)
    factor = 0.0
    if intercept:
        constant = np.sum([part[data.m :] - part[chosen] @ coef for part in (data.shift, data.rest)], axis=0)
        factor = float(column_norms(np.append(data.mean[chosen] @ F, 1 / data.root_weight)[:, None])[0])
    rank, dependent = problem.inverse.rank, problem.inverse.dependent
    return Estimates(coef, constant, F, factor, sigma, r2, rank, root, freedom, has_constant, dependent)


class _Problem(NamedTuple):
    """The triangle of some columns, about their mean or about zero, with its rank decided."""

    rows: Projection
    inverse: Pseudoinverse
    rounding: Rounding

    @classmethod
    def of(cls, data: Centred, chosen: Array, about_mean: bool, rounding: Rounding, even: Rounded | None) -> "_Problem":
        rows, rounding = _with_rounding(data, chosen, about_mean, rounding)
        inverse = Pseudoinverse(rows.R, rounding)
        if even is None or inverse.rank == len(chosen):
            return cls(rows, inverse, rounding)
        judged, finer = _with_rounding(even.data, chosen, about_mean, rounding._replace(data=even.eps[chosen]))
        better = Pseudoinverse(rows.R, finer, judged=judged.R)
        # Whatever the rows show, the triangle holds only what our own arithmetic has left of it.
        arithmetic = Rounding(eps(float), column_norms(data.projection.R[:, 1 + chosen]), rounding.merges)
        best = min(better, Pseudoinverse(rows.R, arithmetic), key=lambda own: own.rank)
        return cls(rows, best, arithmetic) if best.rank > inverse.rank else cls(rows, inverse, rounding)


def _with_rounding(data: Centred, chosen: Array, about_mean: bool, rounding: Rounding) -> tuple[Projection, Rounding]:
    raw = data.about(np.zeros_like(data.shift))
    if not about_mean:
        return _restricted(raw, 0, chosen), rounding
    return _restricted(data.projection, 1, chosen), rounding._replace(sizes=column_norms(raw.R[:, 1 + chosen]))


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
    root: Array
    residuals: Array  # within the triangle
    freedom: float  # the degrees of freedom that the fit uses


def _ordinary(inverse: Pseudoinverse, y: Array) -> _Coefficients:
    F = inverse.solve(np.eye(len(y)))
    return _Coefficients(inverse.solve(y), F, F, norms_outside(inverse.left, y), inverse.rank)


def _ridge(problem: Projection, ridge: float, rounding: Rounding) -> _Coefficients:
    R, y, _ = problem
    m = len(R)
    penalized = project_small(np.block([[R, y], [np.sqrt(ridge) * np.eye(m), np.zeros_like(y)]]), m)
    inverse = Pseudoinverse(penalized.R, rounding)
    coef = inverse.solve(penalized.y)
    F = inverse.solve(inverse.solve_adjoint(adjoint(R)))
    hat = R @ F
    used = float(2 * np.trace(hat).real - np.linalg.norm(hat) ** 2)
    return _Coefficients(coef, F, inverse.solve(np.eye(m)), column_norms(y - R @ coef), used)
