"""`PCA`."""

import functools
from numbers import Integral
from typing import Any, ClassVar, Self

import dask.array as da
import numpy as np

from .._core.gaussian import Gaussian, likeliest_dimension
from .._kernels import Array, working_dtype
from .._reads import Chunk, Graph, Reader
from .._types import MatrixLike
from .._warnings import warn
from . import arguments
from .arguments import FLAG, NONE, SEED, SHARE, SIZE, Rule, either, integer_from, one_of
from .decomposition import SINGULAR, Decomposition, Spectrum, analyze, require_enough


class PCA(Decomposition):
    """Principal components, as scikit-learn's.

    Parameters
    ----------
    n_components : int, float, "mle" or None
        Their number, or the least share of the variance that they must explain, or Minka's choice, or all.
    whiten : bool
        Give the scores a variance of 1.
    svd_solver : str
        Without effect on the method. As in scikit-learn, "arpack" makes None mean all components but the last.
    copy, tol, iterated_power, n_oversamples, power_iteration_normalizer, random_state
        Without effect. X is never changed, and the accuracy is that of `rhqr_dask.pca`.

    Attributes
    ----------
    summary_ : Summary or None
        None after a fit that iterated, or to a wide matrix of over 1,000 features.

    The others are scikit-learn's. The methods follow changes to `components_`, `mean_` and the variances.
    """

    _rules: ClassVar[dict[str, Rule]] = {
        "n_components": either(integer_from(0), SHARE, one_of("mle"), NONE),
        "copy": FLAG,
        "svd_solver": one_of("auto", "full", "covariance_eigh", "arpack", "randomized"),
        "tol": SIZE,
        "iterated_power": either(integer_from(0), one_of("auto")),
        "n_oversamples": integer_from(1),
        "power_iteration_normalizer": one_of("auto", "QR", "LU", "none"),
        "random_state": SEED,
    }

    def __init__(
        self,
        n_components: float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the components of the rows of X. `y` is ignored."""
        k = self._needed()
        problem = self._take(X, reset=True, k=k)
        self._require_tall(*problem.A.shape)
        return self._choose(analyze(problem, k))

    def partial_fit(self, X: MatrixLike, y: object = None) -> Self:
        """Add the rows of X, as if all were fitted at once, with no more components than samples. `y` is ignored."""
        k = self._needed()
        summary = self._grown(self._take(X, reset=not hasattr(self, "summary_")))
        k = k and min(k, summary.rows)
        require_enough(k, summary.rows, self.n_features_in_)
        return self._choose(Spectrum.of(summary.pca(k), summary))

    def _needed(self) -> int | None:
        """How many components must be found. None stands for all."""
        arguments.check(self, self._rules)
        return max(int(self.n_components), 1) if isinstance(self.n_components, Integral) else None

    def _require_tall(self, rows: float, features: float) -> None:
        if self.n_components == "mle" and rows < features:
            raise ValueError(
                f"n_components='mle' needs at least as many samples as features, but there are {rows:,} and "
                f"{features:,}. Pass a number of components, or a share of the variance."
            )

    def _choose(self, found: Spectrum) -> Self:
        self._require_tall(found.rows, len(found.mean))
        wanted = self.n_components
        most = len(found.singular_values)
        if wanted is None:
            k = most - (self.svd_solver == "arpack")
        elif isinstance(wanted, str):
            k = likeliest_dimension(found.variances(found.singular_values), found.rows)
        elif isinstance(wanted, Integral):
            k = int(wanted)
        else:
            k = int(np.searchsorted(np.cumsum(found.shares), wanted, "right")) + 1
        self.n_samples_ = found.rows
        return self._adopt(found, min(k, most))

    def score_samples(self, X: MatrixLike) -> Any:
        """The log-likelihood of each row of X, under the normal distribution with `mean_` and `get_covariance()`."""
        return self._applied(functools.partial(_log_densities, self._gaussian(), gaps=True), X)

    def score(self, X: MatrixLike, y: object = None) -> float:
        """The mean of `score_samples` for X, in one read. `y` is ignored."""
        model = self._gaussian()
        return float(self._applied(lambda matrix: _log_densities(model, matrix, gaps=False).mean(dtype=float), X))


def _log_densities(model: Gaussian, X: da.Array, gaps: bool) -> da.Array:
    """With `gaps` a row that has one gives NaN. Otherwise it is an error."""
    if "c" in (X.dtype.kind, model.V.dtype.kind):
        raise ValueError("The likelihood is that of real data. Pass the real and imaginary parts as features.")
    if X.shape[1] != len(model.mean):
        raise ValueError(f"X has {X.shape[1]} columns, but components_ has {len(model.mean)}. They must be equal.")
    if model.is_singular:
        warn(f"The log-likelihood is -inf. {SINGULAR}")
    dtype = working_dtype(X.dtype)
    graph = Graph(inputs=[X])
    reader = Reader.of(graph, {"X": X}, dtype=np.dtype(float))
    reader.map("likelihood", _of_chunk, graph.constant("model", model), gaps, dtype)
    return graph.array("likelihood", (reader.sizes, (1,)), dtype)[:, 0]


def _of_chunk(chunk: Chunk, model: Gaussian, gaps: bool, dtype: np.dtype) -> Array:
    result = np.empty((chunk.rows, 1), dtype)
    for row, tile in chunk.tiles(0, gaps=gaps):
        result[row : row + len(tile), 0] = -np.inf if model.is_singular else model.log_density(tile)
    return result
