"""Probabilistic PCA: a normal distribution whose covariance is a few components plus the same noise in every feature.

The model is that of Tipping and Bishop (1999), and the choice of its dimension that of Minka (2000).
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.special

from .._kernels import Array, adjoint
from .factorizations import svd

# scikit-learn's choice of a dimension takes a smaller variance for zero, whatever the scale of the data.
_LEAST_VARIANCE = 1e-15


class Gaussian(NamedTuple):
    """It has the `variances` along the orthonormal rows of V, and the variance `noise` in every other direction."""

    mean: Array
    V: Array
    variances: Array
    noise: float

    @classmethod
    def of(cls, mean: Array, F: Array, noise: float) -> Self:
        """The one with the covariance F^H F + noise I."""
        _, s, V = svd(F) if len(F) else (None, np.zeros(0), F)
        return cls(mean, V, np.square(s) + noise, noise)

    @property
    def others(self) -> int:
        """The number of directions outside V."""
        return len(self.mean) - len(self.V)

    @property
    def is_singular(self) -> bool:
        return not self.variances.all() or bool(self.others and not self.noise)

    def precision(self) -> Array:
        V = self.V
        within = adjoint(V) / self.variances @ V
        return within + (np.eye(len(self.mean)) - adjoint(V) @ V) / self.noise if self.others else within

    def log_density(self, X: Array) -> Array:
        """For each row of X. No m x m matrix is formed, and only squares are added, so nothing cancels."""
        centred = X - self.mean
        scores = centred @ self.V.T
        total = np.square(scores / np.sqrt(self.variances)).sum(axis=1) + np.log(2 * np.pi * self.variances).sum()
        if self.others:
            outside = (centred - scores @ self.V) / np.sqrt(self.noise)
            total += np.square(outside).sum(axis=1) + self.others * np.log(2 * np.pi * self.noise)
        return -total / 2


def likeliest_dimension(variances: Array, n: int) -> int:
    """The number of components with the most evidence, by Laplace's approximation, or 0 if none has any.

    `variances` are all m of the n samples, in falling order. The candidates are 1 to m - 1.
    """
    m = len(variances)
    tails = np.cumsum(variances[::-1])[::-1]
    evidence = np.full(m, -np.inf)
    prior = pairs = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for k in range(1, min(m - 1, int((variances >= _LEAST_VARIANCE).sum())) + 1):
            kept = variances[:k]
            noise = max(tails[k] / (m - k), _LEAST_VARIANCE)
            angles = m * k - k * (k + 1) / 2  # the free parameters of k orthonormal vectors
            half = (m - k + 1) / 2
            prior += scipy.special.gammaln(half) - half * np.log(np.pi) - np.log(2)
            likelihood = -n / 2 * (np.log(kept).sum() + (m - k) * np.log(noise))
            # The log determinant of the Hessian. `pairs` has its terms that do not depend on the noise.
            pairs += np.log(kept[-1] - variances[k:]).sum() + np.log(1 / kept[-1] - 1 / kept[:-1]).sum()
            curvature = pairs + (m - k) * np.log(1 / noise - 1 / kept).sum() + angles * np.log(n)
            evidence[k] = prior + likelihood + ((angles + k) * np.log(2 * np.pi) - curvature - k * np.log(n)) / 2
    # Between equal variances the approximation does not exist.
    return int(np.argmax(np.where(np.isfinite(evidence), evidence, -np.inf)))
