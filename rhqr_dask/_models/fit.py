"""The result of a regression."""

from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import scipy.special

from .._core import Estimates
from .._extras import require
from .._inputs import listed
from .._jobs import Grid, Tabulated, counted, printable
from .._kernels import Array, adjoint, column_norms
from .._reads import wants_progress
from .._types import MatrixLike, StorageOptions
from .affine import Affine
from .model import Model
from .robust import Given, Robust, measure

if TYPE_CHECKING:
    import pandas

_INTERCEPT = "(intercept)"

# How each column of the table is printed.
_FORMATS = {"coef": ".9g", "stderr": ".4g", "t": ".3g", "p": ".3g", "lower": ".6g", "upper": ".6g"}


class Fit(Tabulated):
    """b is close to A @ coef + intercept. If b has several columns, each figure has a last axis for them.

    Attributes
    ----------
    coef, stderr : (m,) ndarray
        One for each column that was used, without the intercept. The error of a column that had to be left out,
        such as a constant one, is NaN.
    tvalues, pvalues : (m,) ndarray
        coef / stderr, and its two-sided p-value from Student's t.
    intercept, intercept_stderr : float
        0 if none was fitted.
    sigma : float
        The residual standard deviation, for a row of weight 1.
    r2, adjusted_r2 : float
        About the mean if the model can form a constant, and otherwise about zero.
    rank : int
        The rank of the columns, centred if there is an intercept.
    rows, dropped : int
        How many rows were fitted, and how many were dropped for gaps.
    columns : list or None
        The names that go with `coef`.
    """

    def __init__(self, found: Estimates, model: Model, robust: Robust | None = None) -> None:
        self._found = found
        self._model = model
        self._robust = robust
        data = model.contents.data
        # Predictions are made about the mean, where a large one cancels exactly.
        offset = data.mean[data.m :] - data.rest[model.chosen] @ found.coef if model.intercept else found.intercept
        shift = data.shift[model.chosen] * model.intercept
        self._affine = Affine(
            np.array(model.chosen, np.intp), shift, found.coef, self._known(offset), model.b_in_double
        )
        norms = column_norms(found.F.T)
        self._left_out = norms == 0
        errors = robust.errors() if robust else np.outer(np.append(found.intercept_factor, norms), found.sigma)
        errors[0] = errors[0] if model.intercept else 0
        errors[1:][self._left_out] = np.nan
        # These two have a first row for the intercept.
        self._values = self._known(np.vstack([found.intercept, found.coef]))
        self._errors = self._known(errors)
        self._freedom = robust.clusters - 1 if robust and robust.clusters else found.freedom
        self.rows = data.rows
        self.dropped = model.contents.dropped
        self.rank = found.rank
        self.columns = model.features.names and [model.features.names[j] for j in model.chosen]
        self.intercept, self.coef = self._shaped(self._values[0]), self._shaped(self._values[1:])
        self.intercept_stderr, self.stderr = self._shaped(self._errors[0]), self._shaped(self._errors[1:])
        self.sigma = self._shaped(self._known(found.sigma))
        self.r2 = self._shaped(self._known(found.r2))
        lost = (data.rows - found.has_constant) / found.freedom if found.freedom > 0 else np.nan
        self._adjusted_r2 = self._known(1 - (1 - found.r2) * lost)
        self.adjusted_r2 = self._shaped(self._adjusted_r2)

    def _known(self, values: Array) -> Array:
        """With NaN for the columns of b that have no values."""
        return np.where(self._model.contents.present, values, np.nan)

    def _shaped(self, values: Array) -> Any:
        """A copy, without the last axis if b is 1-D."""
        if not self._model.vector:
            return values.copy()
        return values[..., 0].copy() if values.ndim > 1 else values[0].item()

    @property
    def covariance(self) -> Array:
        """The covariance of `coef`: (m, m), or (p, m, m) if b has p columns."""
        if self._robust:
            stack = self._robust.covariance()
        else:
            stack = np.array([(F := sigma * self._found.F) @ adjoint(F) for sigma in self._found.sigma])
        stack[~self._model.contents.present] = stack[:, self._left_out] = stack[:, :, self._left_out] = np.nan
        return stack[0] if self._model.vector else stack

    @property
    def tvalues(self) -> Array:
        return self._shaped(self._tests()["t"][1:])

    @property
    def pvalues(self) -> Array:
        return self._shaped(self._tests()["p"][1:])

    def _tests(self) -> dict[str, Array]:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            t = self._values / self._errors
            if t.dtype.kind == "c":  # for circular errors, |t|^2 follows F(2, 2 freedom)
                return {"t": t, "p": scipy.special.fdtrc(2, 2 * self._freedom, np.square(np.abs(t)))}
        return {"t": t, "p": 2 * scipy.special.stdtr(self._freedom, -np.abs(t))}

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper end of the 1 - `alpha` confidence interval of each `coef`: (m, 2), or (m, 2, p)."""
        if self._values.dtype.kind == "c":
            raise TypeError("Complex coefficients have no intervals. Use their stderr and pvalues.")
        return self._shaped(np.stack(list(self._ends(alpha).values()), axis=1)[1:])

    def _ends(self, alpha: float) -> dict[str, Array]:
        if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}. For 95% intervals it is 0.05.")
        if self._values.dtype.kind == "c":
            return {}
        reach = -scipy.special.stdtrit(self._freedom, float(alpha) / 2) * self._errors
        return {"lower": self._values - reach, "upper": self._values + reach}

    def _names(self) -> list[Any]:
        """Those of `coef`, as they are printed."""
        return self.columns or [f"x{j}" for j in self._model.chosen]

    def _table(self, alpha: float) -> tuple[list[Any], dict[str, Array]]:
        """The name of each term, and their figures."""
        first = 0 if self._model.intercept else 1
        names = [_INTERCEPT, *self._names()]
        figures = {"coef": self._values, "stderr": self._errors, **self._tests(), **self._ends(alpha)}
        return names[first:], {name: values[first:] for name, values in figures.items()}

    def to_frame(self, *, alpha: float = 0.05) -> "pandas.DataFrame":
        """The table as a pandas frame, with the intercept: coef, stderr, t, p, and the ends lower and upper.

        `alpha` is as for `conf_int`. If b has several columns, the index has a first level for them.
        """
        pandas = require("pandas", "parquet")
        names, figures = self._table(alpha)
        index = pandas.Index(names, name="term")
        if not self._model.vector:
            index = pandas.MultiIndex.from_product(
                [self._model.responses or range(len(self._found.sigma)), index], names=["b", "term"]
            )
        return pandas.DataFrame({name: values.T.ravel() for name, values in figures.items()}, index)

    def predict(self, X: MatrixLike, *, storage_options: StorageOptions = None) -> da.Array:
        """X @ coef + intercept, lazily. A table's columns are found by name. A row with a gap gives NaN.

        A level that the fitted rows did not have is an error, once its row is computed. `storage_options` are for a
        URL.
        """
        result = self._model.features.transform(X, self._affine, storage_options, self._model.factors)
        return result[:, 0] if self._model.vector else result

    def robust(
        self,
        A: MatrixLike,
        b: MatrixLike | None = None,
        *,
        weights: MatrixLike | None = None,
        cluster: MatrixLike | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> "Fit":
        """The same fit with errors that allow for unequal variances, from one more read of its rows.

        Parameters
        ----------
        A, b, weights
            All rows that were summarized, in any order. Other data are an error. For a table, `b` and `weights`
            default to the names that the summary was made with, and other columns are ignored.
        cluster : name of a column, (n,) array, path or URL, optional
            A label for each row, such as text or a number. Rows with the same one may then depend on each other.
        storage_options, progress
            As for `summarize`.

        Returns
        -------
        Fit
            Its errors are those of statsmodels' ``cov_type="HC1"`` or ``"cluster"``, and its tests those of
            ``use_t=True``: with clusters, t has one degree of freedom less than their number.
        """
        return self._with_robust_errors(Given(A, b, weights, cluster, storage_options), wants_progress(progress))

    def _with_robust_errors(self, given: Given, progress: bool) -> "Fit":
        return Fit(self._found, self._model, measure(self._found, self._model, given, progress))

    def _grids(self) -> Iterator[Grid]:
        names, figures = self._table(0.05)
        heading = ["", *({"lower": "2.5%", "upper": "97.5%"}.get(name, name) for name in figures)]
        notes = [printable(note) for note in self._notes()]
        for i in range(len(self._found.sigma)):
            columns = [[_cell(value, _FORMATS[name]) for value in values[:, i]] for name, values in figures.items()]
            rows = [[printable(name), *cells] for name, *cells in zip(names, *columns, strict=True)]
            yield Grid(self._title(i), [heading, *rows], notes)

    def _title(self, i: int) -> str:
        found = self._found
        model = self._model
        name = printable(model.responses[i]) if model.responses else "b" if model.vector else f"b[:, {i}]"
        if len(found.sigma) > 1:
            name += f" ({i + 1} of {len(found.sigma):,})"
        if not model.contents.present[i]:
            return f"Fit of {name}: it has no values"
        facts = [f"{self.rows:,} rows"]
        if self.dropped:
            facts.append(f"{'' if model.contents.counts_gaps else 'at least '}{self.dropped:,} more dropped for gaps")
        facts += [f"R^2 {found.r2[i]:.6g}", f"adjusted {self._adjusted_r2[i]:.6g}"]
        facts.append(f"residual deviation {found.sigma[i]:.4g}")
        if model.ridge:
            facts.append(f"ridge {model.ridge:g}")
        if self.rank < len(model.chosen):
            facts.append(f"rank {self.rank} of {len(model.chosen)}{'' if model.ridge else ': coef is not unique'}")
        return f"Fit of {name}: {', '.join(facts)}"

    def _notes(self) -> Iterator[str]:
        model, robust = self._model, self._robust
        names = self._names()
        if robust and robust.clusters:
            by = "" if robust.name is None else f" by {robust.name!r}"
            yield f"The errors are clustered{by}, with {counted(robust.clusters, 'cluster')}."
        elif robust:
            yield "The errors are robust to unequal variances (HC1)."
        if references := model.references():
            yield f"Levels are compared with {listed(references)}."
        if self._left_out.any():
            left_out = [name for name, own in zip(names, self._left_out, strict=True) if own]
            yield f"Left out, since nothing but rounding varies in them: {listed(left_out)}."
        if (dependent := self._found.dependent & ~self._left_out).any() and not model.ridge:
            tied = [name for name, own in zip(names, dependent, strict=True) if own]
            yield f"The data do not determine the coefficients of these dependent columns: {listed(tied)}."
        if model.ridge:
            yield "The errors, tests and intervals leave out the bias of the ridge."
        if note := model.note_on_gaps():
            yield note


def _cell(value: complex, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)
