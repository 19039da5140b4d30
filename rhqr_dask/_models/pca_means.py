"""One read that finds the mean of each feature over the samples that have it, for samples in rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._jobs import Passes
from .._kernels import Array, column_norms
from .._methods.filling import filled, observed
from .._methods.products import moments
from .._reads import Chunk
from .preparation import Preparation


class Means(NamedTuple):
    """Some samples, with their number and total weight. The arrays have an entry for each feature."""

    rows: int
    weight: float
    seen: Array  # the weight of the samples that have the feature
    mean: Array  # over those samples; 0 if they have no weight
    deviation: Array  # over all samples, with the mean in the gaps; 0 unless it was asked for

    @property
    def present(self) -> Array:
        return self.seen > 0


def read(passes: Passes, preparation: Preparation, *, deviations: bool = False) -> Means:
    preparation = preparation._replace(weighted="weights" in passes.arrays)
    return passes.reduce("means", _of_chunks, preparation, passes.width, deviations, join=_join)


def _of_chunks(chunks: Iterator[Chunk], preparation: Preparation, m: int, deviations: bool) -> Means:
    zeros = np.zeros(m)
    total = Means(0, 0.0, zeros, zeros, zeros)
    for piece in preparation.pieces(chunks):
        if rows := piece.values.shape[0]:
            weights = np.ones(rows) if piece.weights is None else piece.weights
            weight = float(weights.sum())
            shares = weights / (weight or 1)
            mean, share = observed(piece.values, shares, axis=0)
            deviation = moments(filled(piece.values, mean, axis=0), shares, axis=0).deviation if deviations else zeros
            total = _join([total, Means(rows, weight, share * weight, mean, deviation)])
    return total


def _join(parts: list[Means]) -> Means:
    weight = sum(part.weight for part in parts)
    seen = np.array([part.seen for part in parts])
    means = np.array([part.mean for part in parts])
    all_seen = seen.sum(axis=0)
    # Written so that a constant feature keeps its value as its mean, and stays exactly constant.
    base = means[seen.argmax(axis=0), np.arange(len(all_seen))]
    offsets = means - base
    step = (seen / np.where(all_seen > 0, all_seen, 1) * offsets).sum(axis=0)
    within = [part.deviation * np.sqrt(part.weight / (weight or 1)) for part in parts]
    between = (offsets - step) * np.sqrt(seen / (weight or 1))
    deviation = column_norms(np.concatenate([within, between]))
    return Means(sum(part.rows for part in parts), weight, all_seen, base + step, deviation)
