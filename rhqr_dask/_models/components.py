"""Principal components as plain arrays, with scikit-learn's signs and scaling, and how they follow from a triangle."""

from typing import NamedTuple, Self

import numpy as np

from .._core import Centred, factorizations, spectrum
from .._kernels import Array, adjoint, column_norms, eps, one_blas_thread
from .affine import Affine
from .preparation import Preparation, Scaling

# Up to here, the whole SVD of a triangle takes no time to speak of.
_FEW_COLUMNS = 200


class Components(NamedTuple):
    """(X - mean) / scale is close to scores @ vectors. A feature without values has NaN in each array."""

    vectors: Array
    singular_values: Array
    total: float  # the Frobenius norm of (X - mean) / scale, with its rows weighted
    mean: Array
    scale: Array
    rows: int
    products: str | None = None  # "float32" if they may have been taken in that precision
    fill: Array | None = None  # what a gap in each feature counts as; None if it makes the scores NaN

    @classmethod
    def of(cls, vectors: Array, s: Array, total: float, scaling: Scaling, present: Array, rows: int) -> Self:
        """`vectors` and `scaling` cover only the features that are `present`."""
        vectors = spread(vectors / phases(vectors)[:, None], present)
        return cls(vectors, s, total, spread(scaling.shift, present), spread(scaling.divisor, present), rows)

    def filling(self, mean: Array, preparation: Preparation) -> Self:
        """With the `fill` that the preparation asks for, given the mean of every feature."""
        if not preparation.fills:
            return self
        # The shift is that mean to rounding, and with it a gap adds exactly nothing to a score.
        return self._replace(fill=self.mean if preparation.center else np.where(np.isnan(self.scale), np.nan, mean))

    def projection(self) -> Affine:
        """The map from samples to their scores."""
        present = np.flatnonzero(~np.isnan(self.scale))
        M = adjoint(self.vectors[:, present]) / self.scale[present, None]
        fill = None if self.fill is None else self.fill[present]
        return Affine(present, self.mean[present], M, np.zeros(M.shape[1]), fill=fill)


def phases(vectors: Array) -> Array:
    """For each row, the divisor that makes its largest entry positive. Among equal entries the first counts."""
    return factorizations.phases(vectors, 1 - 1e-9)


def orthonormal_rows(V: Array) -> Array:
    """V^H, orthonormalized by QR. Dividing by small singular values would not leave the vectors orthogonal."""
    return adjoint(factorizations.householder_qr(V).Q)


def count(k: int | None, rows: int, features: int) -> int:
    """How many components to find: k, or by default all. It is an error if the data have too few."""
    most = min(rows, features)
    if not most:
        raise ValueError(
            f"There are {rows} samples and {features} features to analyze. Pass some of each. missing='drop' drops "
            "every sample with a gap, so fill or leave out the features that have many, or try pca's missing='mean'."
        )
    if k is not None and k > most:
        raise ValueError(f"k={k} is too large for {rows:,} samples and {features:,} features. Use {most} or less.")
    return k or most


def spread(values: Array, present: Array) -> Array:
    """Values of the present features among NaN for the others, along the last axis."""
    full = np.full((*values.shape[:-1], len(present)), np.nan, values.dtype)
    full[..., present] = values
    return full


def norm(x: Array) -> float:
    """The 2-norm of a vector, without overflow."""
    return float(column_norms(x[:, None])[0])


def of_triangle(
    data: Centred, present: Array, k: int | None, preparation: Preparation, data_eps: float, exact: bool
) -> Components:
    """Unless `exact`, a few components need only keep the promise of `svd` for data with this eps."""
    k = count(k, data.rows if data.root_weight else 0, int(present.sum()))
    R = data.projection.R[1:, 1:][:, present]
    scaling = preparation.scaling(data.mean[: data.m][present], column_norms(R) / data.root_weight)
    if not preparation.center:
        R = data.about(np.zeros_like(data.shift)).R[:, 1:][:, present]
    R = R / scaling.divisor
    gram_may_do = R.shape[1] > max(_FEW_COLUMNS, 4 * k) and (data_eps > eps(float) or not exact)
    with one_blas_thread():
        if gram_may_do and (leading := spectrum.leading_of_triangle(R, k, data_eps, exact)):
            s, V = leading
            return Components.of(adjoint(V), s, norm(column_norms(R)), scaling, present, data.rows)
        _, s, Vh = factorizations.svd(R)
    return Components.of(Vh[:k], s[:k], norm(s), scaling, present, data.rows)
