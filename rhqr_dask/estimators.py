"""scikit-learn estimators that fit in one read, and take every input of `summarize`.

Input in memory gives NumPy results. Dask arrays and frames, stored arrays and paths give lazy Dask arrays.
"""

import os
from numbers import Integral, Real
from typing import Any, Self

import dask
import numpy as np
import zarr

from ._extras import is_instance, require
from ._inputs import Problem, take_problem
from ._inputs.recognize import recognize
from ._inputs.table import Table
from ._linalg import iterative
from ._models.pca import pca
from ._models.principal import PCAResult
from ._models.summary import Summary, summarize

require("sklearn", "sklearn")

from sklearn import base
from sklearn.utils import validation

__all__ = ["PCA", "LinearRegression", "Ridge"]

# Up to here the triangle of a wide matrix is small enough to keep, so that partial_fit can go on from it.
_MOST_WIDE_FEATURES = 1000

_IN_MEMORY: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _is_lazy(value: Any) -> bool:
    stored = is_instance(value, "h5py", "Dataset", "Group") or is_instance(value, "netCDF4", "Variable")
    stored |= is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset")
    return stored or dask.is_dask_collection(value) or isinstance(value, str | os.PathLike | zarr.Array | zarr.Group)


def _unmasked(value: Any) -> Any:
    """scikit-learn's checks would drop the mask, and take what lies under it for data."""
    return value.astype(float).filled(np.nan) if np.ma.is_masked(value) else value


class _OneRead(base.BaseEstimator):
    summary_: Summary | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _take(self, X: Any, y: Any, weights: Any, reset: bool) -> Problem:
        """Without names, which scikit-learn's own attributes keep and compare."""
        if not any(map(_is_lazy, (X, y, weights))):
            X, y = _unmasked(X), _unmasked(y)
            if base.is_regressor(self):
                X, y = validation.validate_data(
                    self, X, y, reset=reset, y_numeric=True, multi_output=True, **_IN_MEMORY
                )
            else:
                X = validation.validate_data(self, X, reset=reset, **_IN_MEMORY)
            if weights is not None:
                weights = np.full(X.shape[0], weights) if isinstance(weights, Real) else np.asarray(_unmasked(weights))
            return take_problem(X, y, weights)
        if y is None and base.is_regressor(self):
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        problem = take_problem(X, y, weights)
        self._match(problem, reset)
        return problem._replace(names={})

    def _match(self, problem: Problem, reset: bool) -> None:
        names, stand_in = problem.names.get("A"), np.empty((0, problem.A.shape[1]))
        stand_in = require("pandas", "parquet").DataFrame(stand_in, columns=names) if names else stand_in
        validation.validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def _applied(self, function: Any, X: Any) -> Any:
        if not _is_lazy(X):
            return function(validation.validate_data(self, _unmasked(X), reset=False, **_IN_MEMORY)).compute()
        X, names = recognize(X, "X"), list(getattr(self, "feature_names_in_", ()))
        extra = isinstance(X, Table) and names and set(X.names) > set(names)  # such as the target, in a file
        self._match(problem := take_problem(X, columns=names if extra else None), reset=False)
        return function(problem.A)

    def _grown(self, X: Any, y: Any, weights: Any) -> Summary:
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
    """Least squares, as scikit-learn's. It also has `stderr_`, `fit_` with the other statistics, and `summary_`."""

    def __init__(self, *, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """If X is a Dask data frame or Parquet, `y` and `sample_weight` may be names of its columns."""
        return self._adopt(summarize(self._take(X, y, sample_weight, True), progress=False))

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The result is that of one fit to all rows so far."""
        return self._adopt(self._grown(X, y, sample_weight))

    def _adopt(self, summary: Summary) -> Self:
        fit = summary.regress(intercept=self.fit_intercept, ridge=getattr(self, "alpha", 0.0))
        self.summary_, self.fit_, self.rank_ = summary, fit, fit.rank
        self.coef_, self.stderr_, self.intercept_ = fit.coef.T, fit.stderr.T, fit.intercept
        return self

    def predict(self, X: Any) -> Any:
        validation.check_is_fitted(self, "fit_")
        return self._applied(self.fit_.predict, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2, averaged over the targets. Lazy input is read once."""
        if not any(map(_is_lazy, (X, y, sample_weight))):
            return super().score(X, y, sample_weight)
        validation.check_is_fitted(self, "fit_")
        return self.fit_._score(summarize(self._take(X, y, sample_weight, False), progress=False)._data)


class Ridge(LinearRegression):
    """Least squares plus ``alpha * |coef|^2``, as scikit-learn's."""

    def __init__(self, alpha: float = 1.0, *, fit_intercept: bool = True) -> None:
        self.alpha, self.fit_intercept = alpha, fit_intercept


class PCA(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _OneRead):
    """Principal components, as scikit-learn's.

    `n_components` is their number, or the least share of the variance that they must explain, or None for all.
    """

    def __init__(self, n_components: float | None = None, *, whiten: bool = False) -> None:
        self.n_components, self.whiten = n_components, whiten

    def _wanted(self) -> int | None:
        count = self.n_components
        if isinstance(count, Integral) and int(count) >= 1:
            return int(count)
        if count is not None and not (isinstance(count, Real) and 0 < float(count) < 1):
            raise ValueError(
                f"n_components must be a positive integer, a share between 0 and 1, or None, not {count!r}."
            )
        return None

    def fit(self, X: Any, y: Any = None) -> Self:
        k, problem = self._wanted(), self._take(X, None, None, True)
        wide = max(problem.A.shape[0], _MOST_WIDE_FEATURES) < problem.A.shape[1]
        if wide or iterative.choose(problem.A.shape, k, None, None, None):
            return self._adopt(None, pca(problem.A, k, progress=False))
        summary = summarize(problem, progress=False)
        return self._adopt(summary, summary.pca(k))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add samples. The result is that of one fit to all so far, with no more components than samples."""
        k, summary = self._wanted(), self._grown(X, None, None)
        return self._adopt(summary, summary.pca(k and min(k, summary.rows)))

    def _adopt(self, summary: Summary | None, result: PCAResult) -> Self:
        k = len(result.singular_values)
        if self.n_components is not None and self._wanted() is None:
            k = min(int(np.searchsorted(np.cumsum(result.explained_variance_ratio), self.n_components, "right")) + 1, k)
        self.summary_, self._result = summary, (result := result._leading(k))
        self.components_, self.mean_, self.singular_values_ = result.components, result.mean, result.singular_values
        self.explained_variance_ = result.explained_variance
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.n_components_, self.n_samples_, self._n_features_out = k, result.rows, k
        left = min(result.rows, len(result.mean)) - k
        self.noise_variance_ = max(result.total_variance - result.explained_variance.sum(), 0) / left if left else 0.0
        return self

    def _spread(self, dtype: Any) -> Any:
        deviations = np.maximum(np.sqrt(self.explained_variance_), np.finfo(float).eps)
        return deviations.astype(np.result_type(dtype, np.float32))

    def transform(self, X: Any) -> Any:
        validation.check_is_fitted(self, "components_")
        scores = self._applied(self._result.transform, X)
        return scores / self._spread(scores.dtype) if self.whiten else scores

    def inverse_transform(self, X: Any) -> Any:
        validation.check_is_fitted(self, "components_")
        scores = take_problem(X).A
        samples = self._result.inverse_transform(scores * self._spread(scores.dtype) if self.whiten else scores)
        return samples if _is_lazy(X) else samples.compute()
