"""`summarize` and `Summary`: one read leaves a triangle, from which regression and PCA follow."""

import math
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from .._core import Centred, Rounding, regression, spectrum
from .._inputs import Problem, find_columns, listed, take_problem
from .._jobs import counted, html_table, printable
from .._jobs.memory import Room, room
from .._kernels import Array, double, eps, one_blas_thread, working_dtype
from .._linalg.iterative import checked_k
from .._reads import is_wide, local_memory, wants_progress
from .._store import Stored, StoreKeys, load, swap_in
from .._types import MatrixLike, StorageOptions, StoreLike
from .._warnings import warn
from . import components, pca_leading, triangle
from .affine import Features, Names, go_by_position, plain_names
from .categorical import WithLevels
from .contents import Contents, Order
from .factors import Limit, most_columns
from .fit import Fit
from .model import Model
from .pca_result import Analysis, PCAResult
from .preparation import Preparation, naming_columns

# The task that makes a triangle of m columns holds at least so many matrices of m x m, however few its rows are.
_TASK_MATRICES = 8


class _About(NamedTuple):
    """What a Summary knows beside its numbers."""

    columns: Names | None  # those of A that are not categorical
    responses: Names | None
    b_ndim: int  # 0 if there is no b
    was_unnamed: bool = False  # whether its names come from Polars or Arrow, so that it also mixes with none
    b_in_single: bool = False  # whether all of b was in single precision
    weights: int | str | None = None  # the name of their column

    @classmethod
    def of(cls, problem: Problem) -> "_About":
        columns, responses, weights = (plain_names(problem.names.get(label)) for label in ("A", "b", "weights"))
        b_ndim = 0 if problem.b is None else problem.b.ndim
        single = problem.b is not None and eps(working_dtype(problem.b.dtype)) > eps(float)
        return cls(columns, responses, b_ndim, problem.was_unnamed, single, weights[0] if weights else None)


class _Layout(NamedTuple):
    """The columns of a summary, or of rows that are to join one."""

    about: _About
    numbers: int
    responses: int
    categorical: Names

    @classmethod
    def of(cls, problem: Problem) -> "_Layout":
        count = 0 if problem.b is None else math.prod(problem.b.shape[1:])
        return cls(_About.of(problem), problem.A.shape[1], count, plain_names(list(problem.categorical)) or [])

    def order_in(self, other: "_Layout") -> Order:
        """Where the other has these columns. It is an error if it has others."""
        own, theirs = self.about, other.about
        if set(self.categorical) != set(other.categorical):
            raise ValueError(
                f"One summary has categorical={self.categorical}, and the other categorical={other.categorical}. "
                "Pass the same to both."
            )
        columns: list[int] | None = None
        if (own.was_unnamed or theirs.was_unnamed) and go_by_position(own.columns, theirs.columns):
            columns = list(range(other.numbers))
        elif bool(own.columns) == bool(theirs.columns):
            columns = _places(own.columns, theirs.columns, other.numbers)
        if self.numbers != other.numbers or columns is None:
            raise ValueError(
                f"One summary has {_describe(own.columns, self.numbers)}, and the other "
                f"{_describe(theirs.columns, other.numbers)}. "
                "Summarize the same columns, both times as a data frame or both times as an array."
            )
        responses = _places(own.responses, theirs.responses, other.responses)
        if self.responses != other.responses or responses is None:
            raise ValueError(
                f"The b of one summary has {_describe(own.responses, self.responses)}, and that of the other "
                f"{_describe(theirs.responses, other.responses)}. Pass the same b to both."
            )
        return Order(columns, responses, [other.categorical.index(name) for name in self.categorical])


class Summary:
    """The rows of A and b, compressed to a triangle about their mean. Get one from `summarize` or `open_zarr`.

    It never changes: ``s + t`` and `update` give a new one.
    """

    _kind = "summary"

    def __init__(self, contents: Contents, about: _About) -> None:
        self._contents = contents
        self._about = about

    @property
    def _data(self) -> Centred:
        return self._contents.data

    @property
    def _layout(self) -> _Layout:
        contents = self._contents
        return _Layout(self._about, contents.numbers, self._data.responses, [own.name for own in contents.factors])

    @property
    def rows(self) -> int:
        """How many it stands for. Those of weight 0 count, and those that were dropped for gaps do not."""
        return self._data.rows

    @property
    def columns(self) -> Names | None:
        """The names of A's columns, if it was a table or a labelled xarray. Those of all levels come last."""
        return [*(self._about.columns or ()), *(name for own in self._contents.factors for name in own.names)] or None

    @property
    def mean(self) -> Array:
        """The weighted mean of each column of A. For a level, that is its share."""
        return self._data.mean[: self._data.m]

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        order = self._layout.order_in(other._layout)
        own, theirs = self._about, other._about
        named = own if own.columns else theirs
        if set(own.columns or ()) != set(theirs.columns or ()):
            warn("The two summaries have no names of columns in common, so those are matched by position.")
        about = own._replace(
            columns=named.columns,
            responses=own.responses or theirs.responses,
            was_unnamed=named.was_unnamed,
            b_in_single=all(part._about.b_in_single for part in (self, other) if part.rows),
            weights=theirs.weights if own.weights is None else own.weights,
        )
        limit = Limit(_room_here(), self._contents.numbers, self._data.shift.itemsize)
        with one_blas_thread():
            return Summary(self._contents.joined(other._contents, order, limit), about)

    def __radd__(self, other: object) -> "Summary":
        """So that sum(summaries) works."""
        return self if isinstance(other, int) and not other else NotImplemented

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

        `weights`, `missing`, `storage_options` and `progress` are as for `summarize`. The same columns are
        categorical as before, and may have new levels.
        """
        problem = take_problem(A, b, weights, storage_options=storage_options, categorical=self._layout.categorical)
        self._layout.order_in(_Layout.of(problem))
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
            The columns of A to use, in this order: their names, or their positions. By default all. The name of a
            categorical column stands for its levels but the first. Without an intercept, the first such column
            keeps them all.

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
        contents = self._contents
        chosen, factors = self._positions(columns, bool(intercept))
        rounding = Rounding(contents.rounded.eps[chosen], merges=contents.merges)
        with one_blas_thread():
            found = regression.regress(self._data, chosen, bool(intercept), float(ridge), rounding, contents.even)
        model = Model(
            contents,
            self._features,
            chosen,
            factors,
            responses=about.responses,
            vector=about.b_ndim == 1,
            intercept=bool(intercept),
            ridge=float(ridge),
            b_in_double=not about.b_in_single,
            weights=about.weights,
        )
        if note := model.note_on_gaps():
            warn(f"{note} To keep those rows, summarize only the columns that it uses.")
        return Fit(found, model)

    @property
    def _features(self) -> Features:
        return Features(self._data.m, self.columns, was_unnamed=self._about.was_unnamed, factors=self._contents.factors)

    def _positions(self, columns: Sequence[Any] | None, intercept: bool) -> tuple[list[int], list[int]]:
        """Those of the features that are used, and of the categorical columns."""
        numbers = self._contents.numbers
        dummies = dict(zip(self._layout.categorical, self._features.dummies(), strict=True))
        found = [*range(numbers), *dummies.values()] if columns is None else self._named(columns, dummies)
        chosen: list[int] = []
        has_constant = intercept
        for own in found:
            if isinstance(own, int):
                chosen.append(own)
            else:  # all dummies of a column add up to a constant, so beside another the first is left out
                chosen += own[1:] if has_constant else own
                has_constant = True
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"columns={columns} has a column twice. Give each once.")
        return chosen, self._features.factors_among([*chosen, *(own.start for own in found if isinstance(own, range))])

    def _named(self, columns: Sequence[Any], dummies: dict[int | str, range]) -> list[Any]:
        """The position of each of these columns, or for a categorical one the range of its `dummies`."""
        m = self._data.m
        names = self.columns
        wanted: list = [columns] if isinstance(columns, str | Integral) else list(columns)
        if any(isinstance(column, bool | np.bool_) for column in wanted):
            raise TypeError("columns takes names or positions. For a mask, pass numpy.flatnonzero(mask).")
        numbered = all(isinstance(column, Integral) for column in wanted)
        if names and not (numbered and all(isinstance(name, str) for name in [*names, *dummies])):
            found: list[Any] = []
            for name in plain_names(wanted) or []:
                found += [dummies[name]] if name in dummies else find_columns(names, [name], "A")
            return found
        if numbered and all(-m <= column < m for column in wanted):
            return [int(column) % m for column in wanted]
        raise ValueError(f"columns must be positions from 0 to {m - 1}, not {wanted}.")

    def pca(self, k: int | None = None, *, center: bool = True, scale: bool = False) -> PCAResult:
        """The k leading principal components of A, without a read. `center` and `scale` are as for `pca`."""
        return self._pca(checked_k(k, None), Preparation(bool(center), bool(scale)), exact=True)

    def _pca(self, k: int | None, preparation: Preparation, exact: bool) -> PCAResult:
        m = self._data.m
        data_eps = float(self._contents.rounded.eps.min(initial=1))
        found = components.of_triangle(self._data, np.ones(m, bool), k, preparation, data_eps, exact)
        error = self._contents.error and self._contents.error / found.scale.min() ** 2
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
        arrays, options = self._contents.stored()
        defaults = _About._field_defaults
        options |= {name: own for name, own in self._about._asdict().items() if defaults.get(name, ...) != own}
        swap_in(StoreKeys.open(store, storage_options), self._kind, arrays, options, overwrite)
        return self

    @classmethod
    def _from_store(cls, stored: Stored) -> "Summary":
        # `swap_in` ends each name with "_" and the id of the write.
        arrays = {name.rpartition("_")[0]: load(array) for name, array in stored.arrays.items()}
        options = stored.header.options
        about = _About(**{name: value for name, value in options.items() if name in _About._fields})
        return cls(Contents.from_stored(arrays, options), about)

    def _rows(self) -> dict[str, object]:
        about, contents = self._about, self._contents
        facts: dict[str, object] = {"rows": f"{self.rows:,}"}
        if contents.dropped:
            facts["dropped for gaps"] = f"{'' if contents.counts_gaps else 'at least '}{contents.dropped:,}"
        facts["A"] = _describe(about.columns, contents.numbers)
        if contents.factors:
            facts["categorical"] = ", ".join(
                f"{own.name!r} ({counted(len(own.levels), 'level')})" for own in contents.factors
            )
        if about.b_ndim:
            facts["b"] = _describe(about.responses, self._data.responses)
        return facts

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
    categorical: Hashable | Sequence[Hashable] | None = None,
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
    categorical : name or list of names, optional
        Columns of a table whose values are levels, each of which gets a coefficient such as ``city[Paris]``. They
        may hold text, numbers or dates, or be the partition folders of Parquet.
    missing : {"raise", "drop"}
        What to do with a row that has a NaN, null or masked entry. With "drop", a column of b that is missing in
        every row drops none, and gets NaN in the fit.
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
    problem = take_problem(A, b, weights, storage_options=storage_options, categorical=_as_list(categorical))
    if is_wide(problem.A):
        _require_room_for_triangle(problem.A)
    passes = triangle.passes_over(problem, "A", wants_progress(progress))
    way = None
    if factors := _Layout.of(problem).categorical:
        # A worker holds a matrix of the levels only if several columns have some.
        least = min(_room_here(), room()) if len(factors) > 1 else _room_here()
        way = WithLevels(factors, Limit(least, passes.width, double(problem.A.dtype).itemsize), passes.margin)
    with naming_columns({**problem.names, "A": [*problem.names.get("A", ()), *factors]}), one_blas_thread():
        compressed = triangle.compress(passes, preparation, way, evens=True)
    return Summary(Contents.of(compressed, _precision(problem)), _About.of(problem))


def _as_list(names: Any) -> list[Hashable]:
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str | bytes) else [names]


def _precision(problem: Problem) -> float | list[float]:
    return problem.precisions or eps(working_dtype(problem.A.dtype))


def _room_here() -> Room:
    return Room(local_memory(), "this machine")


def _require_room_for_triangle(A: da.Array) -> None:
    """For a wide A. `Passes` counts on a triangle with no more rows than A has, but that of a summary is square."""
    n, m = A.shape
    itemsize = double(A.dtype).itemsize
    of_task, here = room(), _room_here()
    for place, matrices in ((of_task, _TASK_MATRICES), (here, 1)):
        if (nbytes := matrices * m * m * itemsize) > place.nbytes:
            raise MemoryError(
                f"The matrix has {m:,} columns, and a summary or a regression keeps a dense triangle with a row for "
                f"each, however few or sparse the data's rows are. That needs at least {format_bytes(nbytes)}, but "
                f"{place.where} has room for {format_bytes(int(place.nbytes))}. Use at most "
                f"{most_columns(min(of_task, here), itemsize):,} columns. Or call rhqr_dask.lstsq, which fits without "
                f"an intercept or a ridge, or rhqr_dask.pca: their triangles grow with the {n:,} rows instead."
            )


def summary_with_components(problem: Problem, k: int | None) -> tuple[Summary, PCAResult]:
    """The k leading components at the speed of `pca`, and a Summary from which they follow as accurately."""
    if k and pca_leading.suits(problem, k, Preparation()):
        with naming_columns(problem.names):
            moments = pca_leading.moments_of(triangle.passes_over(problem, "A", progress=False), k)
        if found := pca_leading.components_of(moments, k):
            data, error = pca_leading.triangle_of(moments)
            summary = Summary(Contents.of_triangle(data, _precision(problem), error=error), _About.of(problem))
            return summary, PCAResult(Analysis(found), summary._features)
    summary = summarize(problem, progress=False)
    return summary, summary._pca(k, Preparation(), exact=False)
