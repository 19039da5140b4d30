"""`summarize` and `Summary`: one read leaves a triangle, from which regression and PCA follow."""

import math
from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from .._core import Centred, Projection, Rounding, centred, regression, spectrum
from .._inputs import Problem, find_columns, listed, take_problem
from .._jobs import counted, html_table, printable
from .._kernels import Array, eps, one_blas_thread, working_dtype
from .._linalg.iterative import checked_k
from .._reads import wants_progress
from .._store import Member, Stored, StoreKeys, load, swap_in
from .._types import MatrixLike, StorageOptions, StoreLike
from .._warnings import warn
from . import components, pca_leading, triangle
from .affine import Features, Names, go_by_position, plain_names
from .fit import Fit, Model
from .pca_result import Analysis, PCAResult
from .preparation import Preparation, naming_columns


class _About(NamedTuple):
    """What a Summary knows beside its numbers."""

    columns: Names | None
    responses: Names | None
    b_ndim: int  # 0 if there is no b
    eps: float | list[float]  # the eps of A's data, or of each of its columns
    merges: int = 0
    error: float = 0.0  # that of the Gram matrix, if some rows were summed for a few components only
    was_unnamed: bool = False  # whether its names come from Polars or Arrow, so that it also mixes with none
    b_in_single: bool = False  # whether all of b was in single precision

    @classmethod
    def of(cls, problem: Problem) -> "_About":
        columns, responses = (plain_names(problem.names.get(label)) for label in ("A", "b"))
        b_ndim = 0 if problem.b is None else problem.b.ndim
        precisions = problem.precisions or eps(working_dtype(problem.A.dtype))
        single = problem.b is not None and eps(working_dtype(problem.b.dtype)) > eps(float)
        return cls(columns, responses, b_ndim, precisions, was_unnamed=problem.was_unnamed, b_in_single=single)


class Summary:
    """The rows of A and b, compressed to a triangle about their mean. Get one from `summarize` or `open_zarr`.

    It never changes: ``s + t`` and `update` give a new one.
    """

    _kind = "summary"

    def __init__(self, data: Centred, about: _About) -> None:
        self._data = data
        self._about = about

    @property
    def rows(self) -> int:
        return self._data.rows

    @property
    def columns(self) -> Names | None:
        """The names of A's columns, if it was a table or a labelled xarray."""
        return self._about.columns and list(self._about.columns)

    @property
    def mean(self) -> Array:
        """The weighted mean of each column of A."""
        return self._data.mean[: self._data.m]

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        other = other._reordered(*self._match(other._about, other._data.m, other._data.responses))
        named = self._about if self._about.columns else other._about
        if set(self._about.columns or ()) != set(other._about.columns or ()):
            warn("The two summaries have no names of columns in common, so those are matched by position.")
        about = self._about._replace(
            columns=named.columns,
            responses=self._about.responses or other._about.responses,
            eps=np.maximum(self._about.eps, other._about.eps).tolist(),
            merges=max(self._about.merges, other._about.merges) + 1,
            error=self._about.error + other._about.error,
            was_unnamed=named.was_unnamed,
            b_in_single=all(own._about.b_in_single for own in (self, other) if own.rows),
        )
        with one_blas_thread():
            return Summary(centred.merge([self._data, other._data]), about)

    def __radd__(self, other: object) -> "Summary":
        """So that sum(summaries) works."""
        return self if isinstance(other, int) and not other else NotImplemented

    def _match(self, other: _About, m: int, count: int) -> tuple[list[int], list[int]]:
        """Where the other has the columns of this one's A, and of its b."""
        own = self._about
        if (own.was_unnamed or other.was_unnamed) and go_by_position(own.columns, other.columns):
            columns: list[int] | None = list(range(m))
        else:
            columns = _places(own.columns, other.columns, m) if bool(own.columns) == bool(other.columns) else None
        if self._data.m != m or columns is None:
            raise ValueError(
                f"One summary has {_describe(own.columns, self._data.m)}, and the other {_describe(other.columns, m)}. "
                "Summarize the same columns, both times as a data frame or both times as an array."
            )
        if self._data.responses != count or (responses := _places(own.responses, other.responses, count)) is None:
            raise ValueError(
                f"The b of one summary has {_describe(own.responses, self._data.responses)}, and that of the other "
                f"{_describe(other.responses, count)}. Pass the same b to both."
            )
        return columns, responses

    def _reordered(self, columns: list[int], responses: list[int]) -> "Summary":
        """Only its numbers are of use, for a sum that takes the names of the other."""
        if columns == sorted(columns) and responses == sorted(responses):
            return self
        own = self._about.eps
        own = [own[j] for j in columns] if isinstance(own, list) else own
        with one_blas_thread():
            data = self._data.reordered(columns, responses)
        return Summary(data, self._about._replace(eps=own, merges=self._about.merges + 1))

    def update(
        self,
        A: MatrixLike,
        b: MatrixLike | None = None,
        *,
        weights: MatrixLike | None = None,
        missing: str = "raise",
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> "Summary":
        """A new Summary with the rows of `A` and `b` too, from one read of them.

        `weights`, `missing`, `storage_options` and `progress` are as for `summarize`.
        """
        problem = take_problem(A, b, weights, storage_options=storage_options)
        count = 0 if problem.b is None else math.prod(problem.b.shape[1:])
        self._match(_About.of(problem), problem.A.shape[1], count)
        return self + summarize(problem, missing=missing, progress=progress)

    def regress(self, *, intercept: bool = True, ridge: float = 0.0, columns: Sequence[Hashable] | None = None) -> Fit:
        """The least-squares fit of b on A, without a read.

        Parameters
        ----------
        intercept : bool
            Fit a constant too.
        ridge : float
            Add ``ridge * |coef|^2`` to the weighted sum of squares. It is scikit-learn's alpha.
        columns : list, optional
            The columns of A to use, in this order: their names, or their positions. By default all.

        Returns
        -------
        Fit
            Where the columns are dependent, `coef` is the solution of least norm, and `rank` says so.
        """
        about = self._about
        if not about.b_ndim:
            raise ValueError("This summary has no right-hand side. Make it with one: summarize(A, b).")
        if isinstance(ridge, bool) or not isinstance(ridge, Real) or not 0 <= float(ridge) < math.inf:
            raise ValueError(f"ridge must be a finite number >= 0, not {ridge!r}.")
        if not self._data.root_weight:
            raise ValueError(
                "There are no rows to fit, or their weights are all zero. Add some. missing='drop' drops every row "
                "with a gap, so fill or leave out the columns that have many."
            )
        chosen = self._positions(columns)
        rounding = Rounding(np.broadcast_to(about.eps, self._data.m)[chosen], merges=about.merges)
        with one_blas_thread():
            found = regression.regress(self._data, chosen, bool(intercept), float(ridge), rounding)
        options = bool(intercept), float(ridge), not about.b_in_single
        model = Model(self._features, chosen, about.responses, about.b_ndim == 1, *options)
        return Fit(found, self._data, model)

    @property
    def _features(self) -> Features:
        return Features(self._data.m, self._about.columns, was_unnamed=self._about.was_unnamed)

    def _positions(self, columns: Sequence[Any] | None) -> list[int]:
        m = self._data.m
        names = self._about.columns
        if columns is None:
            return list(range(m))
        wanted: list = [columns] if isinstance(columns, str | Integral) else list(columns)
        if any(isinstance(column, bool | np.bool_) for column in wanted):
            raise TypeError("columns takes names or positions. For a mask, pass numpy.flatnonzero(mask).")
        numbered = all(isinstance(column, Integral) for column in wanted)
        if names and not (numbered and all(isinstance(name, str) for name in names)):
            chosen = find_columns(names, plain_names(wanted) or [], "A")
        elif numbered and all(-m <= column < m for column in wanted):
            chosen = [int(column) % m for column in wanted]
        else:
            raise ValueError(f"columns must be positions from 0 to {m - 1}, not {wanted}.")
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"columns={wanted} has a column twice. Give each once.")
        return chosen

    def pca(self, k: int | None = None, *, center: bool = True, scale: bool = False) -> PCAResult:
        """The k leading principal components of A, without a read. `center` and `scale` are as for `pca`."""
        return self._pca(checked_k(k, None), Preparation(bool(center), bool(scale)), exact=True)

    def _pca(self, k: int | None, preparation: Preparation, exact: bool) -> PCAResult:
        m = self._data.m
        data_eps = float(np.min(self._about.eps))
        found = components.of_triangle(self._data, np.ones(m, bool), k, preparation, data_eps, exact)
        error = self._about.error / found.scale.min() ** 2 if self._about.error else 0.0
        # A fit uses up half of the promise, and making a triangle of its sums the other half.
        if not spectrum.keeps_promise(found.singular_values, error / 2, eps(np.float32)):
            warn(
                "This summary comes from a PCA that was fitted for fewer components, or without scaling. These may "
                "have lost half of their digits. Fit again for all that you need, or call summarize(X)."
            )
        return PCAResult(Analysis(found), self._features)

    def to_zarr(self, store: StoreLike, *, overwrite: bool = False, storage_options: StorageOptions = None) -> Self:
        """Write it as a Zarr group to `store`, and return it. `storage_options` are for a URL.

        `overwrite` replaces a stored Summary, and nothing else. If that is interrupted, the store holds the old one
        or the new one, whole.
        """
        rows, shift, (R, y, norms) = self._data
        arrays = {
            "triangle": Member(np.hstack([R, y]), ("basis", "term")),
            "shift": Member(shift, ("column",)),
            "residuals": Member(norms, ("case",)),
        }
        options = {"rows": rows, **self._about._asdict()}
        options = {
            name: value
            for name, value in options.items()
            if value or name not in ("error", "was_unnamed", "b_in_single")
        }
        swap_in(StoreKeys.open(store, storage_options), self._kind, arrays, options, overwrite)
        return self

    @classmethod
    def _from_store(cls, stored: Stored) -> "Summary":
        triangle, shift, norms = map(load, stored.arrays.values())
        R, y = np.split(triangle, [len(triangle)], axis=1)
        about = _About(**{name: value for name, value in stored.header.options.items() if name in _About._fields})
        return cls(Centred(stored.header.options["rows"], shift, Projection(R, y, norms)), about)

    def _rows(self) -> dict[str, object]:
        about = self._about
        b = {"b": _describe(about.responses, self._data.responses)} if about.b_ndim else {}
        return {"rows": f"{self.rows:,}", "A": _describe(about.columns, self._data.m), **b}

    def __repr__(self) -> str:
        return "<Summary " + "; ".join(f"{name}: {printable(text)}" for name, text in self._rows().items()) + ">"

    def _repr_html_(self) -> str:
        return html_table("Summary", self._rows())


def _places(wanted: Names | None, names: Names | None, count: int) -> list[int] | None:
    """The position of each of the `wanted` among the `names`, or None unless they are the same but for their order."""
    if not wanted or not names or wanted == names:
        return list(range(count))
    places = {name: j for j, name in enumerate(names)}
    same = places.keys() == set(wanted) and len(places) == len(names) == len(wanted)
    return [places[name] for name in wanted] if same else None


def _describe(names: Names | None, count: int) -> str:
    text = counted(count, "column")
    if names:
        return f"{text} ({listed(names)})"
    return f"{text} without names" if count else text


def summarize(
    A: MatrixLike,
    b: MatrixLike | None = None,
    *,
    weights: MatrixLike | None = None,
    missing: str = "raise",
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Summary:
    """Compress the rows of A and b to a Summary, now, in one read.

    Parameters
    ----------
    A : (n, m) array, data frame, path or URL
        Any input of `qr`.
    b : (n,) or (n, p) array, path or URL, optional
        What `regress` will fit. If A is a data frame or Parquet, it may be the name of a column or a list of
        names, and so may `weights`. Those columns are then not part of A.
    weights : (n,) array, path or URL, optional
        Numbers >= 0, inversely proportional to the variance of each row, as in statsmodels' WLS.
    missing : {"raise", "drop"}
        What to do with a row that has a NaN, null or masked entry.
    storage_options : dict, optional
        Passed to fsspec for URLs.
    progress : bool, optional
        Show a progress bar. By default, only in Jupyter.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> A = np.random.default_rng(0).normal(size=(5000, 3))
    >>> fit = rq.summarize(A, A @ [1, 2, 3] + 4).regress()
    >>> fit.coef.round(12), round(fit.intercept, 12)
    (array([1., 2., 3.]), 4.0)
    """
    preparation = Preparation.of(missing)
    problem = take_problem(A, b, weights, storage_options=storage_options)
    with naming_columns(problem.names):
        compressed = triangle.compress(triangle.passes_over(problem, "A", wants_progress(progress)), preparation)
    return Summary(compressed.data, _About.of(problem))


def summary_with_components(problem: Problem, k: int | None) -> tuple[Summary, PCAResult]:
    """The k leading components at the speed of `pca`, and a Summary from which they follow as accurately."""
    if k and pca_leading.suits(problem, k, Preparation()):
        with naming_columns(problem.names):
            moments = pca_leading.moments_of(triangle.passes_over(problem, "A", progress=False), k)
        if found := pca_leading.components_of(moments, k):
            data, error = pca_leading.triangle_of(moments)
            summary = Summary(data, _About.of(problem)._replace(error=error))
            return summary, PCAResult(Analysis(found), summary._features)
    summary = summarize(problem, progress=False)
    return summary, summary._pca(k, Preparation(), exact=False)
