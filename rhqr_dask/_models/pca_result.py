"""The result of a principal component analysis, and its way to and from a Zarr store."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np

from .._core import Convergence
from .._inputs import MODE, Axes, Table, as_array, labelled, recognize
from .._jobs import Grid, Passes, Storable, Tabulated
from .._kernels import Array, eps, working_dtype
from .._reads import Ledger
from .._store import Contents, Header, Member, Stored, load, stacked_levels, stored_axes, storing_axes
from .._types import Json, MatrixLike, StorageOptions
from . import affine
from .affine import Affine, Features
from .components import Components
from .factors import Factor
from .modes import ADVICE, Given, with_modes


class Analysis(NamedTuple):
    """What each method of PCA returns. The scores are computed from the `sources`, whose reads left the `ledger`."""

    components: Components
    convergence: Convergence | None = None
    scores: da.Array | None = None
    sources: Sequence[da.Array] = ()
    ledger: Ledger = Ledger.of([])
    uncut: "Callable[[], Analysis] | None" = None  # if the slabs of X were cut, repeats the analysis in X's own chunks

    @classmethod
    def after(cls, passes: Passes, found: Components, convergence: Convergence | None = None) -> Self:
        """With the lazy scores of the samples that `passes` read as rows. It is an error if those change meanwhile."""
        assert passes.ledger
        projection = found.projection()._replace(weight=passes.width if "weights" in passes.arrays else None)
        scores = affine.apply(passes.arrays, projection, passes.ledger)
        return cls(found, convergence, scores, list(passes.arrays.values()), passes.ledger)


class PCAResult(Storable, Tabulated):
    """(X - mean) / scale is close to scores @ components. For an xarray, all of these are labelled.

    Attributes
    ----------
    components : (k, m) ndarray
        Orthonormal rows, each with its largest entry positive. NaN for a feature that was dropped.
    singular_values, explained_variance, explained_variance_ratio : (k,) ndarray
        A variance is a squared singular value over `rows` - 1. The ratio is to `total_variance`.
    total_variance : float
        The sum of the variances of all components, also of those beyond the first k.
    mean, scale : (m,) ndarray
        Zeros without `center`, and ones without `scale`.
    rows : int
        How many samples were analyzed, without those that were dropped.
    columns : list or None
        The names of the features, if X was a table.
    convergence : Convergence or None
        The reads, residuals and errors of the iterative method.
    """

    _kind = "pca"
    _most_rows = 20

    def __init__(self, analysis: Analysis, features: Features, samples: Axes | None = None) -> None:
        self._analysis = analysis
        self._found = found = analysis.components
        self._features = features
        self._samples = samples
        self._given: Given = {}
        self.convergence = analysis.convergence
        self.rows = found.rows
        self.columns = features.names and list(features.names)
        s = found.singular_values
        freedom = np.float64(found.rows - 1 or np.nan)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.singular_values = self._labelled(s.copy(), None)
            self.explained_variance = self._labelled(s * s / freedom, None)
            self.explained_variance_ratio = self._labelled(np.square(s / found.total), None)
            self.total_variance = float(np.square(found.total) / freedom)
        self.components = self._labelled(found.vectors, None, features.axes)
        self.mean = self._labelled(found.mean, features.axes)
        self.scale = self._labelled(found.scale, features.axes)

    def _labelled(self, data: Array | da.Array, *axes: Axes | None) -> Any:
        return labelled.label(data, *axes) if self._features.axes else data

    @property
    def scores(self) -> Any:
        """(n, k), lazily: the samples in terms of the components. A sample that was dropped has NaN."""
        if self._analysis.scores is None:
            raise AttributeError("A summary does not keep its rows, so this has no scores. Call transform(X).")
        return self._noted(self._labelled(self._analysis.scores, self._samples, None))

    def transform(self, X: MatrixLike, *, storage_options: StorageOptions = None) -> Any:
        """The scores of the samples in X, lazily. Features are matched by name if both have names.

        A gap gives NaN, or with missing="mean" counts as its feature's fitted mean. `storage_options` are for a URL.
        """
        return self._noted(self._features.transform(X, self._found.projection(), storage_options))

    def _noted(self, scores: Any) -> Any:
        """The same scores. `inverse_transform` can then tell which modes a selection from them has."""
        if labelled.is_data_array(scores):
            self._given[scores.data.name] = scores.data.chunks
        return scores

    def inverse_transform(self, Y: MatrixLike, *, storage_options: StorageOptions = None) -> Any:
        """The samples that have the scores Y, lazily. `storage_options` are for a URL.

        An xarray may have any of the modes, in any order, and the others then count as 0. It must be a selection from
        lazy scores, or have labels along "mode" that count from 0. So may a table, whose columns are named 0, 1 and so
        on. Any other Y has all modes, in their order.
        """
        found = self._found
        k = len(found.vectors)
        samples = modes = None
        if labelled.is_data_array(Y) and (self._features.axes or MODE in Y.dims):
            Y, modes = with_modes(Y, k, self._given)
            samples = Axes.of(Y, [dim for dim in Y.dims if dim != MODE])
            Y = labelled.as_matrix(Y, samples.dims, [MODE])
        given = recognize(Y, "Y", storage_options)
        if isinstance(given, Table) and len(set(given.names) & set(range(k))) == len(given.names):
            modes = np.array(given.names, int).tolist()
        scores = as_array(given, "Y")
        if modes is None and scores.shape[1] != k:
            raise ValueError(
                f"Y has {scores.shape[1]} columns, but there are {k} components. They must be equal, unless Y is an "
                f"xarray that says which it has. {ADVICE.format(k)}"
            )
        vectors = found.vectors if modes is None else found.vectors[modes]
        back = Affine(np.arange(len(vectors)), np.zeros(len(vectors)), vectors * found.scale, found.mean)
        X = affine.apply({"Y": affine.chunked_for_samples(scores, vectors)}, back)
        return labelled.label(X, samples, self._features.axes) if samples and self._features.axes else X

    def _contents(self) -> Contents:
        found, convergence, scores, sources, ledger, uncut = self._analysis
        axes = self._features.axes
        dims = tuple(map(str, axes.dims)) if axes else ("column",)
        shape = axes.shape if axes else (-1,)
        members = {
            "components": _member(found.vectors.reshape(len(found.vectors), *shape), MODE, *dims),
            "mean": _member(found.mean.reshape(shape), *dims),
            "scale": _member(found.scale.reshape(shape), *dims),
            "singular_values": _member(found.singular_values, MODE),
            "explained_variance": _member(self.explained_variance, MODE),
            "explained_variance_ratio": _member(self.explained_variance_ratio, MODE),
        }
        if found.fill is not None:
            members["fill"] = _member(found.fill.reshape(shape), *dims)
        if scores is not None:
            along = str(self._samples.dims[0]) if self._samples and len(self._samples.dims) == 1 else "row"
            members["scores"] = Member(scores, (along, MODE))
        options: dict[str, Any] = {
            "rows": found.rows,
            "total": found.total,
            "columns": self._features.names,
            "checksum": zlib.crc32(found.vectors.tobytes() + found.mean.tobytes() + found.scale.tobytes()),
            "features": axes and storing_axes(axes, members),
            "samples": self._samples and storing_axes(self._samples, members),
        }
        if stacked := stacked_levels(axes) | stacked_levels(self._samples):
            options["stacked"] = stacked
        if found.fill is not None:
            options["missing"] = "mean"
        if self._features.factors:
            options["categorical"] = [factor._asdict() for factor in self._features.factors]
        if found.products:
            options["products"] = found.products
        long = None if scores is None else "scores"
        again = (lambda: PCAResult(uncut(), self._features, self._samples)._contents()) if uncut else None
        record = _member(ledger.table).array
        contents = Contents(self._kind, members, long, record, options, sources, convergence, uncut=again)
        return contents._replace(resembles=self._resembles if len(ledger.table) else None)

    def _resembles(self, header: Header, arrays: Mapping[str, Array]) -> dict[str, Json]:
        """If a store has these singular values, mean and scale to rounding, the options that record its own bits.

        For the same data, which the ledger shows, that makes it the same analysis. Its products may be finer.
        """
        if header.convergence or self.convergence or not self._analysis.sources:
            return {}
        own = self._found
        tolerance = 200 * eps(working_dtype(self._analysis.sources[0].dtype))  # each of the two is right to 100 eps
        stored = {"total": np.array(header.options["total"]), **arrays}
        values_and_units: dict[str, tuple[Any, Any]] = {
            "total": (own.total, own.total),
            "singular_values": (own.singular_values, own.total),
            "mean": (own.mean, np.abs(own.mean) + own.scale * own.total / np.sqrt(own.rows)),
            "scale": (own.scale, own.scale),
        }
        close = (
            stored[name].size == np.size(values)
            and np.allclose(stored[name].ravel(), values, 0, tolerance * np.nan_to_num(unit), equal_nan=True)
            for name, (values, unit) in values_and_units.items()
            if name in stored
        )
        names = ["total", "checksum", *(["products"] if own.products else [])]
        return {name: header.options.get(name) for name in names} if all(close) else {}

    @classmethod
    def _from_store(cls, stored: Stored) -> Self:
        names = ("components", "mean", "scale", "singular_values")
        vectors, mean, scale, s = (load(stored.arrays[name]) for name in names)
        options = stored.header.options
        axes, samples = (options[name] and stored_axes(options[name], stored) for name in ("features", "samples"))
        vectors = vectors.reshape(len(s), -1)
        found = Components(vectors, s, options["total"], mean.ravel(), scale.ravel(), options["rows"])
        fill = load(stored.arrays["fill"]).ravel() if options.get("missing") == "mean" else None
        found = found._replace(products=options.get("products"), fill=fill)
        analysis = Analysis(found, stored.header.convergence, stored.arrays.get("scores"), ledger=stored.ledger)
        factors = [Factor(**own) for own in options.get("categorical", [])]
        return cls(analysis, Features(mean.size, options["columns"], axes, factors=factors), samples)

    def _grids(self) -> list[Grid]:
        ratio = np.asarray(self.explained_variance_ratio)
        variance = np.asarray(self.explained_variance)
        modes = zip(self._found.singular_values, variance, ratio, ratio.cumsum(), strict=True)
        rows = [[str(i), *map(format, figures, (".9g", ".6g", ".2%", ".2%"))] for i, figures in enumerate(modes)]
        title = f"Principal components of {self.rows:,} samples and {(~np.isnan(self._found.scale)).sum():,} features"
        return [Grid(title, [["mode", "singular value", "variance", "share", "sum"], *rows])]


def _member(values: Array, *dimensions: str) -> Member:
    return Member(da.from_array(np.asarray(values), chunks=-1, name=False), dimensions)
