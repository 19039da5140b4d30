"""The Gram matrix of dummies, and its root.

D has a column for each level of each categorical column, and N = D^T W D holds the weight of each level and each
pair of levels. The levels of one column never meet, so the column with the most is eliminated without any cubic work.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from .._kernels import Array
from .._kernels.levels import crossed

# Under this share of a level's weight, what the other levels leave of it keeps too few digits in N.
_LEAST_PIVOT = 2.0**-26

# Under this share of a level's rows it is rounding noise. One row in 10^11 would leave more.
_NO_PIVOT = 2.0**-38


def spans(sizes: Sequence[int]) -> list[slice]:
    """The levels of each categorical column, if all are numbered through."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Crossings(NamedTuple):
    """N. The keys of `pairs` are the numbers of two categorical columns, the lower first."""

    weights: list[Array]
    pairs: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, totals: Array, codes: Array, sizes: Sequence[int], weights: Array | None) -> Self:
        """For rows with these `codes` and `weights`. `totals` is the diagonal."""
        own = spans(sizes)
        pairs = {
            (i, j): crossed(codes[i] - own[i].start, codes[j] - own[j].start, (sizes[i], sizes[j]), weights)
            for i, j in combinations(range(len(sizes)), 2)
        }
        return cls([totals[span] for span in own], pairs)

    @classmethod
    def total(cls, parts: Sequence["Crossings"], places: Sequence[Sequence[Array]], sizes: Sequence[int]) -> Self:
        """`places` has, for each part and categorical column, where its levels are among all."""
        weights = [np.zeros(size) for size in sizes]
        pairs = {(i, j): np.zeros((sizes[i], sizes[j])) for i, j in parts[0].pairs}
        for part, own in zip(parts, places, strict=True):
            for total, where, values in zip(weights, own, part.weights, strict=True):
                total[where] += values
            for (i, j), values in part.pairs.items():
                pairs[i, j][np.ix_(own[i], own[j])] += values
        return cls(weights, pairs)

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self.weights))

    def scaled(self, factor: float) -> "Crossings":
        return Crossings([own * factor for own in self.weights], {key: own * factor for key, own in self.pairs.items()})

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        """The part of N for these categorical columns."""

        def one(i: int, j: int) -> Array:
            return np.diag(self.weights[i]) if i == j else self.pairs[i, j] if i < j else self.pairs[j, i].T

        if not rows or not columns:
            return np.zeros([sum(self.sizes[i] for i in own) for own in (rows, columns)])
        return np.block([[one(i, j) for j in columns] for i in rows])


class Root(NamedTuple):
    """N = R^T R, where R = [[diag(lengths), beside], [0, below]] has the columns `first` and then `rest` of D."""

    first: Array
    rest: Array
    lengths: Array
    beside: Array
    below: Array  # a triangle, and then the columns of the levels that depend on those before
    least_pivot: float  # as a share of its level's weight

    @classmethod
    def _of(cls, N: Crossings, least_pivot: float) -> Self:
        largest = int(np.argmax(N.sizes))
        others = [i for i in range(len(N.sizes)) if i != largest]
        levels = np.arange(sum(N.sizes))
        first = levels[spans(N.sizes)[largest]]
        lengths = np.sqrt(N.weights[largest])
        beside = N.block([largest], others) / lengths[:, None]
        if not others:
            return cls(first, levels[:0], lengths, beside, np.zeros((0, 0)), 1.0)
        norms = np.sqrt(np.concatenate([N.weights[i] for i in others]))
        left = (N.block(others, others) - beside.T @ beside) / norms / norms[:, None]
        triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(left, tol=least_pivot)
        rank = rank if left.diagonal().max() > least_pivot else 0  # LAPACK takes any first pivot
        order = order - 1
        least = float(triangle.diagonal()[:rank].min(initial=1)) ** 2
        below = np.triu(triangle[:rank]) * norms[order]
        return cls(first, np.delete(levels, first)[order], lengths, beside[:, order], below, least)

    @classmethod
    def checked(cls, N: Crossings, counts: Crossings) -> Self | None:
        """None if N is too ill conditioned. `counts` is N without the weights, and shows what depends exactly."""
        root = cls._of(N, _LEAST_PIVOT)
        most = len(root.rest) - (len(N.sizes) - 1)
        return root if len(root.below) == most or len(root.below) == len(cls._of(counts, _NO_PIVOT).below) else None

    @property
    def merges(self) -> int:
        """How many merges of triangles would leave errors as large as its own."""
        return math.ceil(len(self.rest) / self.least_pivot)

    def times(self, B: Array) -> Array:
        """R B"""
        rest = B[self.rest]
        return np.concatenate([self.lengths[:, None] * B[self.first] + self.beside @ rest, self.below @ rest])

    def dense(self) -> Array:
        return self.times(np.eye(len(self.first) + len(self.rest)))

    def squared_times(self, B: Array) -> Array:
        """N B"""
        top, bottom = np.split(self.times(B), [len(self.first)])
        product = np.empty_like(B)
        product[self.first] = self.lengths[:, None] * top
        product[self.rest] = self.beside.T @ top + self.below.T @ bottom
        return product

    def solve(self, S: Array) -> Array:
        """An X with N X = S, which is zero for the levels that depend on others."""
        X = np.zeros_like(S)
        top = S[self.first] / self.lengths[:, None]
        if (rank := len(self.below)) and S.size:
            kept = self.rest[:rank]
            X[kept] = scipy.linalg.cho_solve((self.below[:, :rank], False), S[kept] - self.beside[:, :rank].T @ top)
        X[self.first] = (top - self.beside @ X[self.rest]) / self.lengths[:, None]
        return X
