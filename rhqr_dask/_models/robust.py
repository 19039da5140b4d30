"""Robust and clustered errors of a fit, from one more read of its rows."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._core import Estimates, guessing
from .._core.sandwich import Terms, sandwich
from .._inputs import Names, Problem, Table, find_columns, labels_along, recognize, take_problem
from .._jobs import Passes
from .._jobs.memory import require_room, room
from .._kernels import Array, adjoint, column_norms, eps, one_blas_thread
from .._reads import BadEntryError
from .._types import StorageOptions
from . import scores, triangle
from .affine import plain_names
from .model import Model
from .preparation import Preparation
from .scores import Meat, Scoring, other_data

# The margin of the frame for data in single precision. It leaves the errors ten digits.
_SINGLE_MARGIN = 2.0**-20

# Data count as single precision if the eps of every column is above this.
_SINGLE_EPS = 2**10 * eps(float)

# The number of clusters is not known beforehand, so the tree is laid out for sums of this size.
_CLUSTER_BYTES = 2**25


class Robust(NamedTuple):
    """The covariance of the intercept and coef, for response j, is factors[j]^2 F M[j] F^H."""

    F: Array
    M: Array
    factors: Array
    clusters: int | None
    name: Hashable  # that of the column of clusters, or None

    def errors(self) -> Array:
        norms = column_norms(self.F.T)[:, None]
        unit = self.F / np.where(norms > 0, norms, 1)
        shares = np.sum((unit @ self.M) * unit.conj(), axis=2).real.T
        return norms * np.sqrt(np.maximum(shares, 0)) * self.factors

    def covariance(self) -> Array:
        """Without the intercept."""
        return np.array([(F := by * self.F[1:]) @ M @ adjoint(F) for M, by in zip(self.M, self.factors, strict=True)])


class Given(NamedTuple):
    """The arguments of `robust`."""

    A: Any
    b: Any
    weights: Any
    cluster: Any
    storage_options: StorageOptions
    rows: int | None = None  # in each chunk, if the command line asks for some


def measure(found: Estimates, model: Model, given: Given, progress: bool) -> Robust:
    """Read the `given` rows once. It is an error unless they are those that were fitted."""
    if found.constant:  # the columns can form a constant, so this is a fit with an intercept under other names
        constant, centred = found.constant
        robust = measure(centred, model._replace(intercept=True), given, progress)
        return robust._replace(F=np.vstack([np.zeros_like(robust.F[0]), constant.spread(robust.F[0], robust.F[1:])]))
    contents = model.contents
    data = contents.data
    problem, columns, present = _take(model, given)
    if problem.A.shape[0] < data.rows or (problem.A.shape[0] > data.rows and not _drops(model)):
        raise other_data(f"there are {problem.A.shape[0]:,} of them, and the fit has {data.rows:,}")
    dummies = model.features.dummies()
    terms = Terms(np.array(model.chosen, np.intp), [dummies[j] for j in model.factors], model.intercept)
    width = 1 + len(model.numbers) + sum(map(len, terms.dummies))
    nbytes = data.responses * width**2 * data.shift.itemsize
    what = f"The robust covariances of {data.responses:,} columns of b take"
    require_room(8 * nbytes, what, "Fit {} columns at a time.", data.responses)
    passes = triangle.passes_over(problem, "A", progress)
    if passes.dtype != data.shift.dtype and passes.dtype.kind == "c":
        raise other_data("they are complex")
    in_single = contents.rounded.eps.min(initial=1) > _SINGLE_EPS
    with one_blas_thread():
        bread = sandwich(data, found, terms, _SINGLE_MARGIN if in_single else guessing.FINE, contents.merges)
    preparation = Preparation(drop=_drops(model), weighted=problem.weights is not None)
    labels = plain_names(list(problem.categorical)) or []
    factors = [contents.factors[j] for j in model.factors]
    scoring = Scoring(bread.design, preparation, passes.width, present, columns, labels, factors, room())
    try:
        meat = _by_row(passes, scoring, nbytes) if problem.cluster is None else _by_cluster(passes, scoring)
    except BadEntryError as error:
        raise other_data(f"{error.entry.label} has {error.entry.value} at {error.entry.where}") from None
    if meat.checks.rows != data.rows:
        raise other_data(f"{meat.checks.rows:,} of them have no gap, and the fit has {data.rows:,}")
    if not bread.agrees(meat.checks, contents.merges, contents.rounded.eps.max(initial=0)):
        forgotten = problem.weights is None and not math.isclose(contents.balance.total, data.rows)
        raise other_data("they had weights, which you must pass" if forgotten else "their values or weights differ")
    name = given.cluster if isinstance(given.cluster, str) else None
    scale = np.sqrt(_correction(data.rows, found.freedom, meat.clusters)) / bread.design.units
    return Robust(bread.F, meat.M, scale, meat.clusters, name)


def _by_row(passes: Passes, scoring: Scoring, nbytes: int) -> Meat:
    leaf, join, finish = scores.sum_by_row, scores.join_by_row, scores.finish_by_row
    return passes.gather("scores", leaf, scoring, join=join, finish=finish, nbytes=nbytes, long_tasks=False)


def _by_cluster(passes: Passes, scoring: Scoring) -> Meat:
    leaf, join, finish = scores.sum_by_cluster, scores.join_by_cluster, scores.finish_by_cluster
    return passes.gather("scores", leaf, scoring, join=join, finish=finish, nbytes=_CLUSTER_BYTES, long_tasks=True)


def _drops(model: Model) -> bool:
    """Whether the summary may have dropped rows for gaps, so that this read must drop them too."""
    contents = model.contents
    return bool(contents.dropped or contents.gaps.counts.any() or not contents.counts_gaps)


def _correction(rows: int, freedom: float, clusters: int | None) -> float:
    """That of statsmodels and Stata for small samples."""
    if clusters == 1:
        raise ValueError("All rows are in one cluster, which says nothing of the errors. Pass smaller clusters.")
    if freedom <= 0:
        return np.nan
    return rows / freedom if clusters is None else clusters / (clusters - 1) * (rows - 1) / freedom


def _take(model: Model, given: Given) -> tuple[Problem, Array, Array]:
    """The problem; where its columns and then b's are those of the fit; and in which of them a gap drops a row."""
    features, contents = model.features, model.contents
    A = recognize(given.A, "A", given.storage_options)
    needed, categorical = _to_read(model, A)
    b, weights, columns = given.b, given.weights, None
    if isinstance(A, Table):
        own = plain_names(A.names) or []
        if b is None and model.responses and set(model.responses) <= set(own):
            b = Names(_named(A, model.responses))
        if weights is None and model.weights in own:
            weights = Names(_named(A, [model.weights]))
        if features.names:
            columns = _named(A, [features.names[j] for j in needed])
    if b is None:
        name = f", or a table with {model.responses}" if model.responses else ""
        raise ValueError(f"robust needs the b that was fitted. Pass it after A{name}.")
    # Anything but a table on files is passed on as it is, so that its index is compared with those of the others.
    source = A if isinstance(A, Table) and labels_along(given.A, 0) is None else given.A
    options = {"columns": columns, "categorical": categorical, "cluster": given.cluster, "rows": given.rows}
    problem = take_problem(source, b, weights, storage_options=given.storage_options, **options)
    m = problem.A.shape[1]
    places = _places(model, problem, needed, by_name=columns is not None)
    present = np.append(np.isin(np.arange(m), places), np.ones(contents.data.responses, bool))
    responses = m + _responses(model, problem)
    present[responses] = contents.present
    return problem, np.append(places[: len(model.numbers)], responses).astype(np.intp), present


def _to_read(model: Model, A: object) -> tuple[list[int], list[int | str]]:
    """The positions of the features that are numbers, and the names of the categorical columns. The fit's come first.

    Columns that the fit does not use are read if their gaps have dropped rows, unless the table is without them.
    """
    features = model.features
    numbers, factors = model.unused_with_gaps()
    if not model.contents.counts_gaps:
        numbers = sorted({*range(features.numbers)} - {*model.chosen})
    if isinstance(A, Table) and features.names:
        numbers = [j for j in numbers if features.names[j] in (plain_names(A.names) or [])]
        factors = [j for j in factors if A.has_labels(features.factors[j].name)]
    return [*model.numbers, *numbers], [features.factors[j].name for j in [*model.factors, *factors]]


def _named(table: Table, names: list[int | str]) -> list[Hashable]:
    """The table's own names for these plain ones."""
    return [table.names[j] for j in find_columns(plain_names(table.names) or [], names, "A")]


def _places(model: Model, problem: Problem, needed: list[int], by_name: bool) -> list[int]:
    """Where the problem's A has each of the `needed` features. With `by_name`, just those were taken from a table."""
    features = model.features
    m = problem.A.shape[1]
    if not by_name and features.names and (names := plain_names(problem.names.get("A"))):
        return find_columns(names, [features.names[j] for j in needed], "A")
    if not by_name and m == features.numbers:
        return needed
    if m == len(needed) and (by_name or needed == model.numbers):
        return list(range(m))
    raise ValueError(f"A has {m} columns, but the fitted data had {features.numbers}. Pass the same columns.")


def _responses(model: Model, problem: Problem) -> Array:
    """Where the problem's b has each column of the fit's."""
    assert problem.b is not None
    count = model.contents.data.responses
    if (found := 1 if problem.b.ndim == 1 else problem.b.shape[1]) != count:
        raise ValueError(f"b has {found} columns, but the fit has {count}. Pass the b that was fitted.")
    names = plain_names(problem.names.get("b"))
    if names and model.responses and names != model.responses and set(names) == set(model.responses):
        return np.array(find_columns(names, model.responses, "b"))
    return np.arange(count)
