"""What `PCA` and `IncrementalPCA` share: finding the components, and all that follows from the fitted attributes."""

from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import sklearn
from sklearn import base
from sklearn.utils import validation

from .._core.gaussian import Gaussian
from .._inputs import Problem, take_problem
from .._jobs import iterates
from .._kernels import Array, adjoint, column_norms, double, eps
from .._models.affine import Affine, chunked_for_samples
from .._models.pca import pca
from .._models.pca_result import PCAResult
from .._models.summary import Summary, summary_with_components
from .._reads import is_wide, short_side
from .._types import MatrixLike, is_known
from .base import OneRead, is_lazy, mapped

# Up to here the triangle of a wide matrix is small enough to keep, so that partial_fit can go on from it.
_MOST_WIDE_FEATURES = 1000

# A singular value is right to 100 eps of the largest. Rounding alone would set the likelihood of a smaller variance.
_LEAST_SHARE = (100 * eps(float)) ** 2

SINGULAR = "The model has no variance in some direction. Fit fewer components than the rank of the centred X."


class Spectrum(NamedTuple):
    """The leading principal components of some rows, and their summary if one is kept."""

    vectors: Array
    singular_values: Array
    total: float  # the Frobenius norm of the centred rows
    mean: Array
    rows: int
    summary: Summary | None

    @classmethod
    def of(cls, result: PCAResult, summary: Summary | None) -> Self:
        found = result._found
        return cls(found.vectors, found.singular_values, found.total, found.mean, found.rows, summary)

    def variances(self, norms: Array | float) -> Array:
        with np.errstate(over="ignore"):
            return np.square(norms) / (self.rows - 1 or np.nan)

    @property
    def shares(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.square(self.singular_values / self.total)

    def noise(self, k: int) -> float:
        """The mean variance of the components after the first k. Only as a last resort is it a difference."""
        s = self.singular_values
        most = min(self.rows, len(self.mean))
        if k == most:
            return 0.0
        if len(s) == most:
            left = self.variances(s[k:]).sum()
        elif self.summary is not None:
            R = self.summary._data.projection.R[1:, 1:]
            V = self.vectors[:k]
            left = self.variances(column_norms(R - R @ adjoint(V) @ V)).sum()
        else:
            left = max(self.variances(self.total) - self.variances(s[:k]).sum(), 0)
        return left / (most - k)


def keeps_no_summary(A: da.Array, k: int | None) -> bool:
    return (is_wide(A) and A.shape[1] > _MOST_WIDE_FEATURES) or iterates(short_side(A), k, None)


def require_enough(k: int | None, rows: float, features: float) -> None:
    """`rows` is NaN while their number is unknown."""
    most = int(min(rows, features) if is_known(rows) else features)
    if k is not None and k > most:
        samples = f"{rows:,} samples and " if is_known(rows) else ""
        raise ValueError(f"n_components={k} is too large for {samples}{features:,} features. Use {most} or less.")


def analyze(problem: Problem, k: int | None) -> Spectrum:
    """The k leading components, or all."""
    require_enough(k, *problem.A.shape)
    if keeps_no_summary(problem.A, k):
        return Spectrum.of(pca(problem, k, progress=False), None)
    summary, result = summary_with_components(problem, k)
    return Spectrum.of(result, summary)


class Decomposition(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, OneRead):
    """The methods read the public attributes at each call, so they follow changes to those."""

    whiten: bool

    def _adopt(self, found: Spectrum, k: int) -> Self:
        self.summary_ = found.summary
        self.components_ = found.vectors[:k].copy()
        self.mean_ = found.mean.copy()
        self.singular_values_ = found.singular_values[:k].copy()
        self.explained_variance_ = found.variances(self.singular_values_)
        self.explained_variance_ratio_ = found.shares[:k]
        self.noise_variance_ = found.noise(k)
        self.n_components_ = k
        return self

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _vectors(self) -> Array:
        validation.check_is_fitted(self, ["components_", "mean_"])
        return np.array(self.components_, double(np.result_type(np.asarray(self.components_), float)))

    def _mean(self) -> Array:
        return self.mean_ + np.zeros(np.shape(self.components_)[1])

    def _variances(self) -> Array:
        if len(self.explained_variance_) != len(self.components_):
            raise ValueError(
                f"There are {len(self.components_)} components_, but {len(self.explained_variance_)} entries of "
                "explained_variance_. Change both alike."
            )
        return np.asarray(self.explained_variance_, float)

    def _spread(self) -> Array | float:
        """What the scores are divided by, as a column."""
        return np.maximum(np.sqrt(self._variances()), eps(float))[:, None] if self.whiten else 1.0

    def transform(self, X: MatrixLike) -> Any:
        """The scores of the rows of X."""
        M = adjoint(self._vectors() / self._spread())
        affine = Affine(columns=np.arange(len(M)), shift=self._mean(), M=M, offset=np.zeros(M.shape[1]))
        scores = self._applied(lambda matrix: mapped(affine, matrix), X)
        return scores.compute() if is_lazy(scores) and self._gives_tables() else scores

    def _gives_tables(self) -> bool:
        """Whether set_output or scikit-learn's configuration asks for a pandas or Polars frame, which is in memory."""
        own = getattr(self, "_sklearn_output_config", {})  # no public call tells what set_output was given
        return own.get("transform", sklearn.get_config()["transform_output"]) != "default"

    def inverse_transform(self, X: MatrixLike) -> Any:
        """The samples that have the scores X."""
        M = self._vectors() * self._spread()
        k = len(M)
        scores = take_problem(X, label="X").A
        if scores.shape[1] != k:
            raise ValueError(f"X has {scores.shape[1]} columns, but there are {k} components. They must be equal.")
        back = Affine(columns=np.arange(k), shift=np.zeros(k), M=M, offset=self._mean())
        samples = mapped(back, chunked_for_samples(scores, M))
        return samples if is_lazy(X) else samples.compute()

    def _factor(self, least: float = 0.0) -> Array:
        """F, for the covariance F^H F + noise_variance_ I. With `whiten`, scikit-learn scales it once more.

        A variance under `least` counts as zero.
        """
        vectors = self._vectors()
        variances = self._variances()
        lengths = np.sqrt(np.maximum(variances - self.noise_variance_, 0)) * (variances >= least)
        return vectors * (lengths * np.sqrt(variances) if self.whiten else lengths)[:, None]

    def _gaussian(self) -> Gaussian:
        validation.check_is_fitted(self, "explained_variance_")
        least = _LEAST_SHARE * self._variances().max(initial=0)
        return Gaussian.of(self._mean(), self._factor(least), self.noise_variance_ * (self.noise_variance_ >= least))

    def get_covariance(self) -> Array:
        """The covariance of the model: that of the components, and `noise_variance_` in all other directions."""
        F = self._factor()
        return adjoint(F) @ F + self.noise_variance_ * np.eye(F.shape[1])

    def get_precision(self) -> Array:
        """The inverse of `get_covariance`."""
        model = self._gaussian()
        if model.is_singular:
            raise np.linalg.LinAlgError(f"The covariance has no inverse. {SINGULAR}")
        return model.precision()
