"""The result of a regression."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._core import Centred, Estimates, combine_norms
from .._jobs import Grid, Tabulated, printable
from .._kernels import Array, adjoint, column_norms
from .._types import MatrixLike, StorageOptions
from .affine import Affine, Features, Names


class Model(NamedTuple):
    """The choices that a regression was fitted with."""

    features: Features
    chosen: list[int]  # the positions of the features that are used
    responses: Names | None
    vector: bool  # whether b is 1-D
    intercept: bool
    ridge: float
    b_in_double: bool


class Fit(Tabulated):
    """b is close to A @ coef + intercept. If b has several columns, each figure has a last axis for them.

    Attributes
    ----------
    coef, stderr : (m,) ndarray
        One for each column that was used, without the intercept.
    intercept, intercept_stderr : float
        0 if none was fitted.
    sigma : float
        The residual standard deviation, for a row of weight 1.
    r2 : float
        About the mean if the model can form a constant, and otherwise about zero.
    rank : int
        The rank of the columns, centred if there is an intercept.
    rows : int
    columns : list or None
        The names that go with `coef`.
    """

    def __init__(self, found: Estimates, data: Centred, model: Model) -> None:
        self._found = found
        self._model = model
        # Predictions are made about the mean, where a large one cancels exactly.
        offset = data.mean[data.m :] - data.rest[model.chosen] @ found.coef if model.intercept else found.intercept
        shift = data.shift[model.chosen] * model.intercept
        self._affine = Affine(np.array(model.chosen, np.intp), shift, found.coef, offset, model.b_in_double)
        self._stderr = np.outer(column_norms(found.F.T), found.sigma)
        self.rows = data.rows
        self.rank = found.rank
        self.columns = model.features.names and [model.features.names[j] for j in model.chosen]
        self.coef = self._shaped(found.coef)
        self.stderr = self._shaped(self._stderr)
        self.intercept = self._shaped(found.intercept)
        errors = found.intercept_factor * found.sigma if model.intercept else abs(found.intercept)
        self.intercept_stderr = self._shaped(errors)
        self.sigma = self._shaped(found.sigma)
        self.r2 = self._shaped(found.r2)

    def _shaped(self, values: Array) -> Any:
        if not self._model.vector:
            return values.copy()
        return values[:, 0].copy() if values.ndim == 2 else values[0].item()

    @property
    def covariance(self) -> Array:
        """The covariance of `coef`: (m, m), or (p, m, m) if b has p columns."""
        stack = np.array([(F := sigma * self._found.F) @ adjoint(F) for sigma in self._found.sigma])
        return stack[0] if self._model.vector else stack

    def predict(self, X: MatrixLike, *, storage_options: StorageOptions = None) -> da.Array:
        """X @ coef + intercept, lazily. A table's columns are found by name. A row with a gap gives NaN.

        `storage_options` are for a URL.
        """
        result = self._model.features.transform(X, self._affine, storage_options)
        return result[:, 0] if self._model.vector else result

    def _score(self, data: Centred) -> float:
        """scikit-learn's R^2 on other rows with the same columns."""
        if data.responses != (count := len(self._affine.offset)):
            raise ValueError(f"y has {data.responses} columns, but the fit has {count}. They must be equal.")
        R, y, norms = data.about(np.concatenate([self._affine.shift, self._affine.offset]))
        residual = combine_norms([norms, column_norms(y - R[:, 1:] @ self._found.coef)])
        total = combine_norms([norms, column_norms(y[1:])])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.mean(np.where(total > 0, 1 - np.square(residual / total), residual <= 0)))

    def _grids(self) -> Iterator[Grid]:
        found = self._found
        names = [printable(name) for name in self.columns or (f"x{j}" for j in self._model.chosen)]
        for i in range(len(found.sigma)):
            terms = list(zip(names, found.coef[:, i], self._stderr[:, i], strict=True))
            if self._model.intercept:
                terms.insert(0, ("(intercept)", found.intercept[i], found.intercept_factor * found.sigma[i]))
            rows = [
                [name, f"{value:.9g}", f"{error:.4g}", f"{value / error:.3g}" if error > 0 else ""]
                for name, value, error in terms
            ]
            yield Grid(self._title(i), [["", "coef", "stderr", "t"], *rows])

    def _title(self, i: int) -> str:
        found = self._found
        model = self._model
        name = printable(model.responses[i]) if model.responses else "b" if model.vector else f"b[:, {i}]"
        if len(found.sigma) > 1:
            name += f" ({i + 1} of {len(found.sigma):,})"
        facts = [f"{self.rows:,} rows", f"R^2 {found.r2[i]:.6g}", f"residual deviation {found.sigma[i]:.4g}"]
        if model.ridge:
            facts.append(f"ridge {model.ridge:g}")
        if self.rank < len(model.chosen):
            facts.append(f"rank {self.rank} of {len(model.chosen)}{'' if model.ridge else ': coef is not unique'}")
        return f"Fit of {name}: {', '.join(facts)}"
