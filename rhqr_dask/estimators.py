"""scikit-learn estimators that fit in one read, and take every input of `summarize`.

Input in memory gives NumPy results. Dask arrays and frames, stored arrays and paths give lazy Dask arrays.
"""

import functools
import os
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import zarr

from ._extras import is_instance, require
from ._inputs import Problem, Table, is_list_of_paths, recognize, take_problem
from ._jobs import iterates
from ._models.pca import pca
from ._models.pca_result import PCAResult
from ._models.summary import Summary, summarize, summary_with_components
from ._reads import is_wide, short_side
from ._types import MatrixLike

require("sklearn", "sklearn")

from sklearn import base, utils
from sklearn.utils import validation

__all__ = ["PCA", "LinearRegression", "Ridge"]

# Up to here the triangle of a wide matrix is small enough to keep, so that partial_fit can go on from it.
_MOST_WIDE_FEATURES = 1000

_IN_MEMORY: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _is_lazy(value: object) -> bool:
    stored = is_instance(value, "h5py", "Dataset", "Group") or is_instance(value, "netCDF4", "Variable")
    stored |= is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset")
    stored |= is_instance(value, "h5netcdf.core", "BaseVariable") or is_instance(value, "deltalake", "DeltaTable")
    stored |= is_instance(value, "polars", "LazyFrame") or is_list_of_paths(value)
    return stored or dask.is_dask_collection(value) or isinstance(value, str | os.PathLike | zarr.Array | zarr.Group)


def _unmasked(value: Any) -> Any:
    """scikit-learn's checks would drop the mask, and take what lies under it for data."""
    return value.astype(float).filled(np.nan) if np.ma.is_masked(value) else value


class _OneRead(base.BaseEstimator):
    summary_: Summary | None

    def __sklearn_tags__(self) -> utils.Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _take(
        self, X: Any, y: MatrixLike | None, weights: MatrixLike | None, reset: bool, k: int | None = None
    ) -> Problem:
        """The input without column names, which scikit-learn compares itself. `k` is the number of components."""
        take = functools.partial(take_problem, stays_sparse=lambda side: iterates(side, k, None))
        if not any(map(_is_lazy, (X, y, weights))):
            X, y, weights = map(_unmasked, (X, y, weights))
            if base.is_regressor(self):
                checks = {"y_numeric": True, "multi_output": True, **_IN_MEMORY}
                X, y = validation.validate_data(self, X, y, reset=reset, **checks)
            else:
                X = validation.validate_data(self, X, reset=reset, **_IN_MEMORY)
            if weights is not None:
                weights = np.full(X.shape[0], weights) if isinstance(weights, Real) else np.asarray(weights)
            return take(X, y, weights)
        if y is None and base.is_regressor(self):
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        problem = take(X, y, weights)
        self._match(problem, reset)
        return problem._replace(names={})

    def _match(self, problem: Problem, reset: bool) -> None:
        names = problem.names.get("A")
        stand_in = np.empty((0, problem.A.shape[1]))
        stand_in = require("pandas", "parquet").DataFrame(stand_in, columns=names) if names else stand_in
        validation.validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def _applied(self, function: Callable[[MatrixLike], da.Array], X: MatrixLike) -> Any:
        if not _is_lazy(X):
            return function(validation.validate_data(self, _unmasked(X), reset=False, **_IN_MEMORY)).compute()
        found = recognize(X, "X")
        names = list(getattr(self, "feature_names_in_", ()))
        extra = isinstance(found, Table) and names and set(found.names) > set(names)  # such as the target, in a file
        self._match(problem := take_problem(found, columns=names if extra else None), reset=False)
        return function(problem.A)

    def _grown(self, X: MatrixLike, y: MatrixLike | None, weights: MatrixLike | None) -> Summary:
        if not hasattr(self, "summary_"):
            return summarize(self._take(X, y, weights, True), progress=False)
        problem = self._take(X, y, weights, False)
        if self.summary_ is None:
            raise ValueError(
                "A fit to this many features keeps no summary to go on from. "
                "Call partial_fit for the first samples too, on a new estimator."
            )
        return self.summary_.update(problem, progress=False)


class LinearRegression(base.MultiOutputMixin, base.RegressorMixin, _OneRead):
    """Least squares, as scikit-learn's, with a constant if `fit_intercept`.

    It also has `stderr_`, `fit_` with the other statistics, and `summary_`.
    """

    def __init__(self, *, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike | None = None) -> Self:
        """If X is a Dask data frame or Parquet, `y` and `sample_weight` may be names of its columns."""
        return self._adopt(summarize(self._take(X, y, sample_weight, True), progress=False))

    def partial_fit(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike | None = None) -> Self:
        """Add the rows of X, y and `sample_weight`. The result is that of one fit to all rows so far."""
        return self._adopt(self._grown(X, y, sample_weight))

    def _adopt(self, summary: Summary) -> Self:
        fit = summary.regress(intercept=self.fit_intercept, ridge=getattr(self, "alpha", 0.0))
        self.summary_ = summary
        self.fit_ = fit
        self.rank_ = fit.rank
        self.coef_ = fit.coef.T
        self.stderr_ = fit.stderr.T
        self.intercept_ = fit.intercept
        return self

    def predict(self, X: MatrixLike) -> Any:
        """The fitted values for the rows of X."""
        validation.check_is_fitted(self, "fit_")
        return self._applied(self.fit_.predict, X)

    def score(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike | None = None) -> float:
        """R^2 on X and y with their `sample_weight`, averaged over the targets. Lazy input is read once."""
        if not any(map(_is_lazy, (X, y, sample_weight))):
            return super().score(X, y, sample_weight)
        validation.check_is_fitted(self, "fit_")
        return self.fit_._score(summarize(self._take(X, y, sample_weight, False), progress=False)._data)


class Ridge(LinearRegression):
    """Least squares plus ``alpha * |coef|^2``, as scikit-learn's, with a constant if `fit_intercept`."""

    def __init__(self, alpha: float = 1.0, *, fit_intercept: bool = True) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept


class PCA(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _OneRead):
    """Principal components, as scikit-learn's.

    `n_components` is their number, or the least share of the variance that they must explain, or None for all.
    `whiten` gives the scores a variance of 1.
    """

    def __init__(self, n_components: float | None = None, *, whiten: bool = False) -> None:
        self.n_components = n_components
        self.whiten = whiten

    def _wanted(self) -> int | None:
        count = self.n_components
        if isinstance(count, Integral) and int(count) >= 1:
            return int(count)
        if count is not None and not (isinstance(count, Real) and 0 < float(count) < 1):
            raise ValueError(
                f"n_components must be a positive integer, a share between 0 and 1, or None, not {count!r}."
            )
        return None

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the components of the rows of X. `y` is ignored."""
        k = self._wanted()
        problem = self._take(X, None, None, True, k)
        too_wide = is_wide(problem.A) and problem.A.shape[1] > _MOST_WIDE_FEATURES
        if too_wide or iterates(short_side(problem.A), k, None):
            return self._adopt(None, pca(problem, k, progress=False))
        return self._adopt(*summary_with_components(problem, k))

    def partial_fit(self, X: MatrixLike, y: object = None) -> Self:
        """Add the rows of X, as if all were fitted at once, with no more components than samples. `y` is ignored."""
        k = self._wanted()
        summary = self._grown(X, None, None)
        return self._adopt(summary, summary.pca(k and min(k, summary.rows)))

    def _adopt(self, summary: Summary | None, result: PCAResult) -> Self:
        k = len(result.singular_values)
        if self.n_components is not None and self._wanted() is None:
            k = min(int(np.searchsorted(np.cumsum(result.explained_variance_ratio), self.n_components, "right")) + 1, k)
        self.summary_ = summary
        self._result = result = result._leading(k)
        self.components_ = result.components
        self.mean_ = result.mean
        self.singular_values_ = result.singular_values
        self.explained_variance_ = result.explained_variance
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.n_components_ = self._n_features_out = k
        self.n_samples_ = result.rows
        left = min(result.rows, len(result.mean)) - k
        self.noise_variance_ = max(result.total_variance - result.explained_variance.sum(), 0) / left if left else 0.0
        return self

    def _spread(self, dtype: np.dtype) -> np.ndarray:
        deviations = np.maximum(np.sqrt(self.explained_variance_), np.finfo(float).eps)
        return deviations.astype(np.result_type(dtype, np.float32))

    def transform(self, X: MatrixLike) -> Any:
        """The scores of the rows of X."""
        validation.check_is_fitted(self, "components_")
        scores = self._applied(self._result.transform, X)
        return scores / self._spread(scores.dtype) if self.whiten else scores

    def inverse_transform(self, X: MatrixLike) -> Any:
        """The samples that have the scores X."""
        validation.check_is_fitted(self, "components_")
        scores = take_problem(X).A
        samples = self._result.inverse_transform(scores * self._spread(scores.dtype) if self.whiten else scores)
        return samples if _is_lazy(X) else samples.compute()
