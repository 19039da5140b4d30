"""The coefficients for each of scikit-learn's options, and R^2. All follow from a summary, without a read."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core import Centred, Projection, combine_norms, factorizations
from .._core.least_squares import project_small
from .._core.nonnegative import nonnegative
from .._kernels import Array, adjoint, column_norms, one_blas_thread
from .._models.affine import Affine
from .._models.fit import Fit
from .._models.summary import Summary
from .._warnings import warn


class Options(NamedTuple):
    intercept: bool
    ridges: Array  # one for each target
    positive: bool
    cutoff: float | None  # singular values up to this share of the largest count as zero


class Coefficients(NamedTuple):
    """A fit, with a last axis for the targets."""

    affine: Affine  # its predictions, about the mean of the data; M has the coefficients
    intercept: Array
    stderr: Array
    rank: int
    vector: bool  # whether y is 1-D
    fit: Fit | None  # if one call of `regress` gives these coefficients


def solve(summary: Summary, options: Options) -> Coefficients:
    data = summary._data
    if options.positive and data.shift.dtype.kind == "c":
        raise ValueError("positive=True needs real X and y, but these are complex. Pass positive=False.")
    found = _unconstrained(summary, options)
    if not options.positive and not options.cutoff:
        return found
    with one_blas_thread():
        R, y, _ = _triangle(data, options.intercept)
        if options.positive:
            return _with_other(found, nonnegative(R, y, options.ridges, found.rank), data, options.intercept)
        U, s, Vh = factorizations.svd(R)
    rank = int(np.count_nonzero(s > options.cutoff * s[0]))
    if rank >= found.rank:
        return found
    coef = adjoint(Vh[:rank]) / s[:rank] @ (adjoint(U[:, :rank]) @ y)
    return _with_other(found, coef, data, options.intercept)._replace(rank=rank)


def _unconstrained(summary: Summary, options: Options) -> Coefficients:
    """Each target gets its columns of the regression with its own ridge."""
    first, *others = np.unique(options.ridges)
    found = _regressed(summary, options.intercept, first)
    for ridge in others:
        own = _regressed(summary, options.intercept, ridge)
        chosen = options.ridges == ridge
        M = np.where(chosen, own.affine.M, found.affine.M)
        offset = np.where(chosen, own.affine.offset, found.affine.offset)
        found = found._replace(
            affine=found.affine._replace(M=M, offset=offset),
            intercept=np.where(chosen, own.intercept, found.intercept),
            stderr=np.where(chosen, own.stderr, found.stderr),
            fit=None,
        )
    return found


def _regressed(summary: Summary, intercept: bool, ridge: float) -> Coefficients:
    fit = summary.regress(intercept=intercept, ridge=float(ridge))
    stderr = fit.stderr.reshape(fit._affine.M.shape)
    return Coefficients(fit._affine, np.atleast_1d(fit.intercept), stderr, fit.rank, fit.coef.ndim == 1, fit)


def _with_other(found: Coefficients, coef: Array, data: Centred, intercept: bool) -> Coefficients:
    """These coefficients, with the intercept that suits them. The errors of least squares are not theirs."""
    affine = found.affine._replace(M=coef)
    if intercept:
        affine = affine._replace(offset=data.mean[data.m :] - data.rest[: data.m] @ coef)
    constant = affine.offset - affine.shift @ coef
    return found._replace(affine=affine, intercept=constant, stderr=np.full(coef.shape, np.nan), fit=None)


def _triangle(data: Centred, intercept: bool) -> Projection:
    """That of the weighted X and y, which are centred if there is an intercept."""
    if intercept:
        R, y, norms = data.projection
        return Projection(R[1:, 1:], y[1:], norms)
    R, y, norms = data.about(np.zeros_like(data.shift))
    part = project_small(np.hstack([R[:, 1:], y]), data.m)
    return part._replace(norms=combine_norms([norms, part.norms]))


def singular_values(data: Centred, intercept: bool) -> Array:
    with one_blas_thread():
        return scipy.linalg.svdvals(_triangle(data, intercept).R)[: data.rows]


def r2(data: Centred, affine: Affine) -> float:
    """scikit-learn's R^2 of these predictions on these rows, averaged over the targets."""
    if data.responses != (count := len(affine.offset)):
        raise ValueError(f"y has {data.responses} columns, but the fit has {count}. They must be equal.")
    if not data.root_weight:
        raise ValueError("There are no rows to score, or their weights are all zero. Pass some.")
    if data.rows < 2:
        warn("R^2 needs at least two rows, so it is NaN.")
        return np.nan
    R, y, norms = data.about(np.concatenate([affine.shift, affine.offset]))
    residual = combine_norms([norms, column_norms(y - R[:, 1:] @ affine.M)])
    total = combine_norms([norms, column_norms(y[1:])])
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.mean(np.where(total > 0, 1 - np.square(residual / total), residual <= 0)))
