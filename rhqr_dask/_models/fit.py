"""The result of a regression."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from .._core.centred import Centred
from .._core.least_squares import combine_norms
from .._core.regression import Estimates
from .._jobs.display import html_grid, printable, shortened, text_grid
from .._kernels.arrays import Array, adjoint, column_norms
from . import affine
from .affine import Affine
from .features import Features

_MOST_ROWS, _MOST_TABLES = 60, 5


class Fit:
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
        That of the columns, centred if there is an intercept.
    rows : int
    columns : list or None
        The names that go with `coef`.
    """

    def __init__(
        self,
        found: Estimates,
        data: Centred,
        features: Features,
        chosen: Sequence[int],
        responses: list[Any] | None,
        b_ndim: int,
        intercept: bool,
        ridge: float,
    ) -> None:
        self._found, self._features, self._chosen, self._responses = found, features, list(chosen), responses
        self._vector, self._has_intercept, self._ridge = b_ndim == 1, intercept, ridge
        # Predictions are made about the mean, where a large one cancels exactly.
        self._shift = data.shift[self._chosen] * intercept
        self._offset = (
            (data.shift + data.rest)[data.m :] - data.rest[self._chosen] @ found.coef if intercept else found.intercept
        )
        self._stderr = np.outer(column_norms(found.F.T), found.sigma)
        self.rows, self.rank = data.rows, found.rank
        self.columns = features.names and [features.names[j] for j in chosen]
        self.coef, self.stderr = self._shaped(found.coef), self._shaped(self._stderr)
        self.intercept = self._shaped(found.intercept)
        self.intercept_stderr = self._shaped(
            found.intercept_factor * found.sigma if intercept else abs(found.intercept)
        )
        self.sigma, self.r2 = self._shaped(found.sigma), self._shaped(found.r2)

    def _shaped(self, values: Array) -> Any:
        if not self._vector:
            return values.copy()
        return values[:, 0].copy() if values.ndim == 2 else values[0].item()

    @property
    def covariance(self) -> Array:
        """That of `coef`: (m, m), or (p, m, m) if b has p columns."""
        stack = np.array([(F := sigma * self._found.F) @ adjoint(F) for sigma in self._found.sigma])
        return stack[0] if self._vector else stack

    def predict(self, X: Any, *, storage_options: Mapping[str, Any] | None = None) -> da.Array:
        """X @ coef + intercept, lazily. A table's columns are found by name. A row with a gap gives NaN."""
        X, columns, _ = self._features.find(X, self._chosen, storage_options)
        result = affine.apply({"X": X}, Affine(columns, self._shift, self._found.coef, self._offset))
        return result[:, 0] if self._vector else result

    def _score(self, data: Centred) -> float:
        """scikit-learn's R^2 on other rows with the same columns."""
        if (count := len(data.projection.norms)) != len(self._offset):
            raise ValueError(f"y has {count} columns, but the fit has {len(self._offset)}. They must be equal.")
        (R, y, norms), coef = data.about(np.concatenate([self._shift, self._offset])), self._found.coef
        residual = combine_norms([norms, column_norms(y - R[:, 1:] @ coef)])
        total = combine_norms([norms, column_norms(y[1:])])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.mean(np.where(total > 0, 1 - np.square(residual / total), residual <= 0)))

    def _tables(self, most_rows: int | None, most: int | None) -> Iterator[tuple[str, list[list[str]]]]:
        found, names = self._found, [printable(name) for name in self.columns or (f"x{j}" for j in self._chosen)]
        for i in range(len(found.sigma))[:most]:
            terms = list(zip(names, found.coef[:, i], self._stderr[:, i], strict=True))
            if self._has_intercept:
                terms.insert(0, ("(intercept)", found.intercept[i], found.intercept_factor * found.sigma[i]))
            rows = [
                [name, f"{value:.9g}", f"{error:.4g}", f"{value / error:.3g}" if error > 0 else ""]
                for name, value, error in terms
            ]
            yield self._title(i), shortened([["", "coef", "stderr", "t"], *rows], most_rows)

    def _title(self, i: int) -> str:
        found, count = self._found, len(self._found.sigma)
        name = printable(self._responses[i]) if self._responses else "b" if self._vector else f"b[:, {i}]"
        facts = [f"{self.rows:,} rows", f"R^2 {found.r2[i]:.6g}", f"residual deviation {found.sigma[i]:.4g}"]
        if self._ridge:
            facts.append(f"ridge {self._ridge:g}")
        if self.rank < len(self._chosen):
            facts.append(f"rank {self.rank} of {len(self._chosen)}" + ": coef is not unique" * (not self._ridge))
        return f"Fit of {name}{f' ({i + 1} of {count:,})' * (count > 1)}: {', '.join(facts)}"

    def __str__(self) -> str:
        return "\n\n".join(text_grid(*table) for table in self._tables(None, None))

    def __repr__(self) -> str:
        return "\n\n".join(text_grid(*table) for table in self._tables(_MOST_ROWS, _MOST_TABLES))

    def _repr_html_(self) -> str:
        return "".join(html_grid(*table) for table in self._tables(_MOST_ROWS, _MOST_TABLES))
