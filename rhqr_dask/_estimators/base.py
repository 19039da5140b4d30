"""What all estimators share: taking input in memory or lazily, and holding it to the fitted features."""

import functools
import inspect
import math
import os
from collections.abc import Callable
from numbers import Real
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from sklearn import base, utils
from sklearn.utils import validation

from .._extras import is_instance, require
from .._inputs import (
    Problem,
    Table,
    converted,
    is_list_of_paths,
    is_pydata_sparse,
    labels_along,
    recognize,
    take_problem,
)
from .._jobs import iterates
from .._models.affine import Affine, Features
from .._models.summary import Summary, summarize
from .._types import MatrixLike, is_known

_IN_MEMORY: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_WAYS_INTO_NUMPY = ("__array__", "__array_interface__", "__buffer__", "__len__")


def is_lazy(value: object) -> bool:
    """Whether it is a Dask collection, a path or stored data, which scikit-learn's checks would load or refuse."""
    stored = is_instance(value, "h5py", "Dataset", "Group") or is_instance(value, "netCDF4", "Variable")
    stored |= is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset")
    stored |= is_instance(value, "h5netcdf.core", "BaseVariable") or is_instance(value, "deltalake", "DeltaTable")
    stored |= is_instance(value, "polars", "LazyFrame") or is_list_of_paths(value)
    sliceable = all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))
    stored |= sliceable and not any(hasattr(value, name) for name in _WAYS_INTO_NUMPY)
    return stored or dask.is_dask_collection(value) or isinstance(value, str | os.PathLike | zarr.Array | zarr.Group)


def checkable(value: Any) -> Any:
    """Input in memory, for scikit-learn's checks. They refuse pydata's arrays, and take masked entries for data."""
    if is_pydata_sparse(value):
        return converted(value) if value.fill_value == 0 else value.todense()
    return value.astype(float).filled(np.nan) if np.ma.is_masked(value) else value


def _numbers(values: Any) -> Any:
    """As in scikit-learn, targets and weights may be objects or text that stand for numbers."""
    if values is None or scipy.sparse.issparse(values):
        return values
    array = np.asarray(values)
    return array.astype(float) if array.dtype.kind in "OSU" else array


def as_scalar(weights: Any) -> float | None:
    """The weight of every row, if `weights` is one number."""
    if not isinstance(weights, Real) and getattr(weights, "shape", None) != ():
        return None
    if not 0 <= (weight := float(weights)) < math.inf:
        raise ValueError(f"sample_weight must be a finite number >= 0, or one for each row, not {weight!r}.")
    return weight


def mapped(affine: Affine, X: MatrixLike) -> da.Array:
    """The map, applied lazily to a matrix that has just its columns."""
    return Features(len(affine.columns)).transform(X, affine, None)


class OneRead(base.BaseEstimator):
    """The base of all four estimators."""

    summary_: Summary | None

    def __sklearn_tags__(self) -> utils.Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickle of an earlier release lacks the arguments that have been added since."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {own.name: own.default for own in parameters if own.default is not own.empty}
        super().__setstate__(defaults | state)

    def _take(
        self,
        X: Any,
        y: MatrixLike | None = None,
        weights: MatrixLike | None = None,
        *,
        reset: bool,
        k: int | None = None,
        spare_columns: bool = False,
    ) -> Problem:
        """The input without column names, which scikit-learn compares itself. `k` is the number of components.

        With `spare_columns`, a lazy table may have more columns than the fitted ones.
        """
        take = functools.partial(take_problem, stays_sparse=lambda side: iterates(side, k, None))
        if not any(map(is_lazy, (X, y, weights))):
            X, y, weights = map(checkable, (X, y, weights))
            if base.is_regressor(self):
                checks = {"y_numeric": True, "multi_output": True, **_IN_MEMORY}
                X, y = validation.validate_data(self, X, y, reset=reset, **checks)
            else:
                X = validation.validate_data(self, X, reset=reset, **_IN_MEMORY)
            if (weight := as_scalar(weights)) is not None:
                weights = np.full(X.shape[0], weight)
            return take(X, _numbers(y), _numbers(weights))
        if y is None and base.is_regressor(self):
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        found = recognize(X, "A")
        names_a_column = isinstance(found, Table) and isinstance(weights, int | np.integer) and found.has(weights)
        weight = None if names_a_column else as_scalar(weights)
        columns = self._among(found) if spare_columns else None
        # A path is opened only once. But `found` has lost the labels of a frame or an xarray, which must be compared.
        given = found if all(labels_along(X, axis) is None for axis in (0, 1)) else X
        problem = take(given, y, weights if weight is None else None, columns=columns)
        self._match(problem, reset)
        problem = _lined_up(problem)._replace(names={})
        return problem if weight is None else _weighted(problem, weight)

    def _among(self, found: object) -> list[str] | None:
        """The fitted features, if this is a table with other columns too, such as the target."""
        names = list(getattr(self, "feature_names_in_", ()))
        return names if isinstance(found, Table) and names and set(found.names) > set(names) else None

    def _match(self, problem: Problem, reset: bool) -> None:
        """Has scikit-learn note or compare the number and names of the features, on a stand-in without rows."""
        names = problem.names.get("A")
        stand_in = np.empty((0, problem.A.shape[1]))
        stand_in = require("pandas", "parquet").DataFrame(stand_in, columns=names) if names else stand_in
        validation.validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def _applied(self, function: Callable[[da.Array], da.Array], X: MatrixLike) -> Any:
        """The function of the fitted features of X: computed if X is in memory, and otherwise lazy."""
        if not is_lazy(X):
            checked = validation.validate_data(self, checkable(X), reset=False, **_IN_MEMORY)
            return function(take_problem(checked, label="X").A).compute()
        found = recognize(X, "X")
        problem = take_problem(found, columns=self._among(found))
        self._match(problem, reset=False)
        return function(problem.A)

    def _grown(self, problem: Problem) -> Summary:
        """The summary of all rows so far."""
        if not hasattr(self, "summary_"):
            return summarize(problem, progress=False)
        if self.summary_ is None:
            raise ValueError(
                "A fit to this many features keeps no summary to go on from. "
                "Call partial_fit for the first samples too, on a new estimator, or use IncrementalPCA."
            )
        return self.summary_.update(problem, progress=False)


def _lined_up(problem: Problem) -> Problem:
    """The lengths of a Dask frame's partitions are unknown. Beside an array of known length, a read counts them."""
    arrays = {name: array for name in ("A", "b", "weights") if (array := getattr(problem, name)) is not None}
    unknown = {name: array for name, array in arrays.items() if not is_known(array.shape[0])}
    if len(unknown) == len(arrays):
        return problem
    return problem._replace(**{name: array.copy().compute_chunk_sizes() for name, array in unknown.items()})


def _weighted(problem: Problem, weight: float) -> Problem:
    """With this weight for every row."""
    sizes = problem.A.chunks[0]
    if is_known(sum(sizes)):
        return problem._replace(weights=da.full(sum(sizes), weight, chunks=(sizes,)))
    assert problem.b is not None
    target = problem.b if problem.b.ndim == 1 else problem.b[:, 0]
    return problem._replace(weights=target.map_blocks(_filled, weight, meta=np.empty(0)))


def _filled(block: np.ndarray, weight: float) -> np.ndarray:
    return np.full(block.shape[0], weight)
