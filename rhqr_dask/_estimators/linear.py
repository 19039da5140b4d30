"""`LinearRegression` and `Ridge`."""

from typing import Any, ClassVar, Self

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from sklearn import base, linear_model
from sklearn.utils import validation

from .._inputs import Problem, is_sparse
from .._kernels import Array, double
from .._models.affine import Affine
from .._models.summary import Summary, summarize
from .._types import MatrixLike
from . import arguments, coefficients
from .arguments import FLAG, INTEGER, NONE, SEED, SIZE, Rule, either, integer_from, one_of
from .base import OneRead, as_scalar, checkable, is_lazy, mapped
from .coefficients import Options


class LinearRegression(base.MultiOutputMixin, base.RegressorMixin, OneRead):
    """Least squares, as scikit-learn's.

    Parameters
    ----------
    fit_intercept : bool
        Fit a constant too.
    tol : float, optional
        For dense X, singular values up to this share of the largest count as zero. By default only the rounding of
        the data decides the rank, where scikit-learn takes 1e-6.
    positive : bool
        Allow no negative coefficient.
    copy_X, n_jobs
        Without effect. X is never changed, and Dask's scheduler runs the read.

    Attributes
    ----------
    coef_, intercept_, rank_, singular_, n_features_in_, feature_names_in_
        As in scikit-learn. `predict` and `score` follow changes to the first two.
    stderr_ : ndarray
        The standard errors of `coef_`. NaN for a column that had to be left out, such as a constant one. All are NaN
        with `positive`, or if `tol` has lowered the rank.
    fit_ : Fit or None
        The other statistics. None in those two cases, and if the targets have different penalties.
    summary_ : Summary
        That of all rows so far.
    """

    _rules: ClassVar[dict[str, Rule]] = {
        "copy_X": FLAG,
        "tol": either(SIZE, NONE),
        "n_jobs": either(INTEGER, NONE),
        "positive": FLAG,
    }

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float | None = None,
        n_jobs: int | None = None,
        positive: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs
        self.positive = positive

    def fit(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike | float | None = None) -> Self:
        """If X is a Dask data frame or Parquet, `y` and `sample_weight` may be names of its columns."""
        arguments.check(self, self._rules)
        problem = self._take(X, y, sample_weight, reset=True)
        options = self._options(problem)
        return self._adopt(summarize(problem, progress=False), options)

    def partial_fit(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike | float | None = None) -> Self:
        """Add the rows of X, y and `sample_weight`. The result is that of one fit to all rows so far."""
        arguments.check(self, self._rules)
        problem = self._take(X, y, sample_weight, reset=not hasattr(self, "summary_"))
        options = self._options(problem)
        return self._adopt(self._grown(problem), options)

    def _options(self, problem: Problem) -> Options:
        # For sparse X, scikit-learn's tol only says when to stop iterating.
        cutoff = None if is_sparse(problem.A) else self.tol
        return Options(bool(self.fit_intercept), np.zeros(_targets(problem)), bool(self.positive), cutoff)

    def _adopt(self, summary: Summary, options: Options) -> Self:
        found = coefficients.solve(summary, options)
        targets = 0 if found.vector else slice(None)
        self._found = found
        self._centred = options.intercept
        self.summary_ = summary
        self.fit_ = found.fit
        self.rank_ = found.rank
        self.coef_ = found.affine.M.T[targets].copy()
        self.stderr_ = found.stderr.T[targets].copy()
        self.intercept_ = found.intercept.copy()[targets]
        return self

    @property
    def singular_(self) -> Array:
        """The singular values of the weighted X, centred if there is an intercept. They are found when asked for."""
        validation.check_is_fitted(self, "summary_")
        assert self.summary_ is not None
        return coefficients.singular_values(self.summary_._data, self._centred)

    def _affine(self) -> Affine:
        """X @ coef_.T + intercept_, as those are now.

        With a large mean, `intercept_` is too coarse for the predictions. So they are made about the mean, and a
        change to either attribute is added to the fitted offset. A target with both changed needs none of that.
        """
        validation.check_is_fitted(self, ["coef_", "intercept_"])
        coef = np.atleast_2d(self.coef_)
        M = coef.T.astype(double(np.result_type(coef, float)))
        if np.size(self.intercept_) not in (1, len(coef)):
            raise ValueError(
                f"coef_ is for {len(coef)} targets, but intercept_ for {np.size(self.intercept_)}. Change both alike."
            )
        intercept = np.broadcast_to(np.ravel(self.intercept_), len(coef)).copy()
        found = getattr(self, "_found", None)
        if found is None or found.affine.M.shape != M.shape:
            return Affine(columns=np.arange(len(M)), shift=np.zeros(len(M)), M=M, offset=intercept, in_double=True)
        fitted = found.affine
        moved = fitted.offset + (intercept - found.intercept) + fitted.shift @ (M - fitted.M)
        replaced = (intercept != found.intercept) & (fitted.M != M).any(axis=0)
        return fitted._replace(M=M, offset=np.where(replaced, intercept + fitted.shift @ M, moved))

    def predict(self, X: MatrixLike) -> Any:
        """The fitted values for the rows of X."""
        affine = self._affine()

        def predicted(matrix: da.Array) -> da.Array:
            values = mapped(affine, matrix)
            return values[:, 0] if np.ndim(self.coef_) < 2 else values

        return self._applied(predicted, X)

    def score(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike | float | None = None) -> float:
        """R^2 on X and y with their `sample_weight`, averaged over the targets. Lazy input is read once."""
        if not any(map(is_lazy, (X, y, sample_weight))):
            y = checkable(y)
            weight = as_scalar(sample_weight)
            weights = checkable(sample_weight) if weight is None else np.full(len(np.asarray(y)), weight)
            return super().score(X, y, weights)
        affine = self._affine()
        problem = self._take(X, y, sample_weight, reset=False, spare_columns=True)
        if (width := problem.A.shape[1]) != len(affine.M):
            raise ValueError(f"X has {width} columns, but coef_ has {len(affine.M)}. They must be equal.")
        return coefficients.r2(summarize(problem, progress=False)._data, affine)


# RANSACRegressor asks for this class before it chooses the size of its samples.
linear_model.LinearRegression.register(LinearRegression)


def _are_penalties(value: Any) -> bool:
    values = np.asarray(value, object).ravel()
    return all(SIZE.allows(own) and not isinstance(own, bool) for own in values)


class Ridge(LinearRegression):
    """Least squares plus ``alpha * |coef|^2``, as scikit-learn's.

    Parameters
    ----------
    alpha : float or array
        The penalty, or one for each target.
    fit_intercept : bool
        Fit a constant too, without a penalty.
    positive : bool
        Allow no negative coefficient.
    solver, tol, max_iter, random_state, copy_X
        Without effect. The solution is exact, and X is never changed.

    Attributes
    ----------
    solver_ : str
        The `solver` that was asked for.
    n_iter_ : ndarray
        1 for each target.

    It also has those of `LinearRegression`.
    """

    _rules: ClassVar[dict[str, Rule]] = {
        "alpha": Rule("a finite number >= 0, or one for each target", _are_penalties),
        "copy_X": FLAG,
        "max_iter": either(integer_from(1), NONE),
        "tol": SIZE,
        "solver": one_of("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs"),
        "positive": FLAG,
        "random_state": SEED,
    }

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        positive: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state

    def _options(self, problem: Problem) -> Options:
        ridges = np.asarray(self.alpha, float).ravel()
        if len(ridges) not in (1, count := _targets(problem)):
            raise ValueError(
                f"alpha has {len(ridges)} penalties, but y has {count} targets. Pass one, or one for each."
            )
        return Options(bool(self.fit_intercept), np.broadcast_to(ridges, count), bool(self.positive), cutoff=None)

    def _adopt(self, summary: Summary, options: Options) -> Self:
        super()._adopt(summary, options)
        self.solver_ = self.solver
        self.n_iter_ = np.ones(len(options.ridges), int)
        return self


def _targets(problem: Problem) -> int:
    assert problem.b is not None
    return int(np.prod(problem.b.shape[1:]))
