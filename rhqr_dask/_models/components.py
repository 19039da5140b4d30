"""Principal components from a triangle, with scikit-learn's signs and scaling."""

from typing import NamedTuple

import numpy as np

from .._core.centred import Centred
from .._core.factorizations import svd
from .._kernels.arrays import Array, column_norms, eps


class Components(NamedTuple):
    """(X - mean) / scale is close to scores @ vectors. A feature without values has NaN in all three."""

    vectors: Array
    singular_values: Array
    total: float
    """The Frobenius norm of (X - mean) / scale, with its rows weighted."""
    mean: Array
    scale: Array
    rows: int


def deviation_scale(deviations: Array, mean: Array) -> Array:
    """A feature that varies by no more than the rounding of its mean is constant, and stays as it is."""
    return np.where(deviations > 2 * eps(float) * np.abs(mean), deviations, 1)


def phases(vectors: Array) -> Array:
    """What each row is divided by so that its largest entry is positive. Of equal ones, the first is."""
    if not vectors.size:
        return np.ones(len(vectors))
    size = np.abs(vectors)
    anchor = vectors[np.arange(len(size)), np.argmax(size >= (1 - 1e-9) * size.max(axis=1, keepdims=True), axis=1)]
    return anchor / np.abs(anchor)


def count(k: int | None, rows: int, features: int) -> int:
    most = min(rows, features)
    if not most:
        raise ValueError(
            f"There are {rows} samples and {features} features to analyze. Pass some of each. missing='drop' drops "
            "every sample with a gap, so fill or leave out the features that have many."
        )
    if k is not None and k > most:
        raise ValueError(f"k={k} is too large for {rows:,} samples and {features:,} features. Use {most} or less.")
    return k or most


def spread(values: Array, present: Array) -> Array:
    """Values of the present features among NaN for the others, along the last axis."""
    full = np.full((*values.shape[:-1], len(present)), np.nan, values.dtype)
    full[..., present] = values
    return full


def norm(X: Array) -> float:
    return float(column_norms(column_norms(X)[:, None])[0])


def of_triangle(data: Centred, present: Array, k: int | None, center: bool, scale: bool) -> Components:
    k = count(k, data.rows if data.root_weight else 0, int(present.sum()))
    mean, R = data.mean[: data.m][present], data.projection.R[1:, 1:][:, present]
    divisor = deviation_scale(column_norms(R) / data.root_weight, mean) if scale else np.ones(len(mean))
    if not center:
        mean, R = np.zeros_like(mean), data.about(np.zeros_like(data.shift)).R[:, 1:][:, present]
    _, s, Vh = svd(R / divisor)
    vectors = Vh[:k] / phases(Vh[:k])[:, None]
    return Components(
        spread(vectors, present), s[:k], norm(s[:, None]), spread(mean, present), spread(divisor, present), data.rows
    )
