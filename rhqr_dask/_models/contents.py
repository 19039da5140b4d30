"""The numbers of a Summary: how two sets of them merge, and how they are stored."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._core import Balance, Centred, Projection, Rounded, evenness
from .._kernels import Array, eps
from .._store import Member
from .._warnings import warn
from .factors import Factor, Limit, dummy_places, sizes_of, union, warn_of_lookalikes
from .samples import Gaps
from .triangle import Compressed


class Order(NamedTuple):
    """Where one summary has the columns of another."""

    columns: list[int]
    responses: list[int]
    factors: list[int]


class Contents(NamedTuple):
    """The last columns of A are the dummies of the `factors`."""

    rounded: Rounded
    balance: Balance
    gaps: Gaps
    factors: Sequence[Factor] = ()
    even: Rounded | None = None  # the same rows of A with even rounding errors, if theirs are not
    merges: int = 0  # how often the triangle has been updated, each time with a rounding error
    error: float = 0.0  # that of the Gram matrix, if some rows were summed for a few components only
    counts_gaps: bool = True  # False if some rows come from a store that did not note what it dropped

    @classmethod
    def of(cls, compressed: Compressed, precision: float | list[float]) -> Self:
        """`precision` is the eps of A's numbers, or of each of their columns."""
        data, factors, merges = compressed.whole
        levels = sum(sizes_of(factors))
        own = np.append(np.broadcast_to(precision, data.m - levels), np.full(levels, eps(float)))
        even = compressed.even and Rounded(_without_b(compressed.even.data), own)
        merges = max(merges, compressed.even.merges if compressed.even else 0)
        return cls(Rounded(data, own), compressed.balance, compressed.gaps, factors, even, merges)

    @classmethod
    def of_triangle(cls, data: Centred, precision: float | list[float], **fields: Any) -> Self:
        """For rows of which nothing else is known."""
        gaps = Gaps(data.rows, np.zeros(len(data.shift), int))
        return cls(Rounded(data, np.full(data.m, precision)), Balance.assumed(data), gaps, **fields)

    @property
    def data(self) -> Centred:
        return self.rounded.data

    @property
    def numbers(self) -> int:
        """How many columns of A are no dummies."""
        return self.data.m - sum(sizes_of(self.factors))

    @property
    def dropped(self) -> int:
        return self.gaps.rows - self.data.rows

    @property
    def present(self) -> Array:
        """The columns of b that any row has."""
        return self.gaps.counts[self.numbers :][: self.data.responses] < self.gaps.rows

    def joined(self, other: "Contents", order: Order, limit: Limit) -> "Contents":
        """The rows of both, as one read would give them."""
        m, count = self.numbers, self.data.responses
        places = [*order.columns, *(m + j for j in order.responses), *(m + count + j for j in order.factors)]
        gaps = Gaps.of_all([self.gaps, other.gaps._replace(counts=other.gaps.counts[places])])
        present = self.present | other.present[order.responses]
        one, two = self._having(present), other._having(present[np.argsort(order.responses)])
        pairs = [(own, two.factors[j]) for own, j in zip(one.factors, order.factors, strict=True)]
        for pair in pairs:
            warn_of_lookalikes(*pair)
        factors = [union(pair) for pair in pairs]
        factors = [factor.only(factor.order()) for factor in factors]
        limit.check({factor.name: len(factor.levels) for factor in factors})
        same = Order(*(sorted(own) for own in order))
        one, two = one._among(factors, same), two._among(factors, order)
        balance = Balance.of_all([one.balance, two.balance])
        uneven = one.even or two.even or balance.is_uneven or evenness.differ(one.rounded, two.rounded)
        even = evenness.merge_evenly(one._evened(), two._evened()) if uneven else None
        merges = max(one.merges, two.merges) + 1
        counts_gaps = one.counts_gaps and two.counts_gaps
        rounded = evenness.merge(one.rounded, two.rounded)
        return Contents(rounded, balance, gaps, factors, even, merges, one.error + two.error, counts_gaps)

    def _having(self, present: Array) -> "Contents":
        """Without its rows, if they all lack a column of b that is `present`."""
        if not self.data.rows or not (lacking := np.flatnonzero(present & ~self.present)).size:
            return self
        warn(
            f"All {self.data.rows:,} rows of one summary have a gap in column {lacking[0]} of b, where the other has "
            "values, so they are dropped. To keep them, make that column NaN in the other rows too, or leave it out."
        )
        m = self.numbers
        nothing = Rounded(Centred.empty(0, m, len(present), self.data.shift.dtype), self.rounded.eps[:m])
        factors = [Factor(factor.name) for factor in self.factors]
        return self._replace(rounded=nothing, balance=Balance(), factors=factors, even=None)

    def _among(self, factors: Sequence[Factor], order: Order) -> "Contents":
        """Its triangles with their columns in this order, and with the dummies of these factors."""
        m = self.numbers
        starts = np.cumsum([0, *sizes_of(factors)])
        own = zip(self.factors, np.argsort(order.factors), strict=True)
        dummies = (m + starts[j] + dummy_places([factor], [factors[j]]) for factor, j in own)
        places = np.concatenate([np.argsort(order.columns), *dummies]).astype(np.intp)

        def moved(rounded: Rounded, responses: Sequence[int]) -> Rounded:
            precision = np.full(m + starts[-1], eps(float))
            precision[places] = rounded.eps
            data = rounded.data.reordered(range(len(places)), responses)
            return Rounded(data.widened(places, len(precision)), precision)

        merges = self.merges + bool((np.diff(places) < 0).any())
        even = self.even and moved(self.even, [])
        return self._replace(rounded=moved(self.rounded, order.responses), even=even, merges=merges)

    def _evened(self) -> Rounded:
        return self.even or self.rounded._replace(data=_without_b(self.data).scaled(self.balance.to_one))

    def stored(self) -> tuple[dict[str, Member], dict[str, Any]]:
        """Its arrays and its options, as docs/format.md describes them."""
        rows, shift, (R, y, norms) = self.data
        arrays = {
            "triangle": Member(np.hstack([R, y]), ("basis", "term")),
            "shift": Member(shift, ("column",)),
            "residuals": Member(norms, ("case",)),
        }
        if self.gaps.counts.any():
            arrays["gaps"] = Member(self.gaps.counts.astype(np.int64), ("source",))
        options: dict[str, Any] = {"rows": rows, "eps": _plain(self.rounded.eps), "merges": self.merges}
        options |= {"dropped": self.dropped, "counts_gaps": self.counts_gaps, "balance": self.balance._asdict()}
        options |= {"error": self.error} if self.error else {}
        options |= {"categorical": [factor._asdict() for factor in self.factors]} if self.factors else {}
        if self.even:
            arrays["even_triangle"] = Member(self.even.data.projection.R, ("basis", "even_term"))
            arrays["even_shift"] = Member(self.even.data.shift, ("even_column",))
            options["even_eps"] = _plain(self.even.eps)
        return arrays, options

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Array], options: Mapping[str, Any]) -> "Contents":
        R, y = np.split(arrays["triangle"], [len(arrays["triangle"])], axis=1)
        data = Centred(options["rows"], arrays["shift"], Projection(R, y, arrays["residuals"]))
        plain = cls.of_triangle(data, options["eps"], merges=options["merges"], error=options.get("error", 0.0))
        if "dropped" not in options:  # format version 2
            return plain._replace(counts_gaps=False)
        factors = [Factor(**own) for own in options.get("categorical", [])]
        none = np.zeros(len(data.shift) - sum(sizes_of(factors)) + len(factors), int)
        gaps = Gaps(data.rows + options["dropped"], arrays.get("gaps", none))
        even = None
        if "even_eps" in options:
            projection = Projection(arrays["even_triangle"], y[:, :0], np.zeros(0))
            even = Rounded(Centred(data.rows, arrays["even_shift"], projection), np.full(data.m, options["even_eps"]))
        balance = Balance(**options["balance"])
        return plain._replace(
            balance=balance, gaps=gaps, factors=factors, even=even, counts_gaps=options["counts_gaps"]
        )


def _without_b(data: Centred) -> Centred:
    return data.reordered(range(data.m), [])


def _plain(values: Array) -> float | list[float]:
    return float(values[0]) if len(set(values)) == 1 else values.tolist()
