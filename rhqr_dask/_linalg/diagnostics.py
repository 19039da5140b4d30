"""`Diagnostics`, and measuring a factorization in one read."""

import math
from typing import Self

import dask.array as da
import numpy as np

from .._inputs import ZarrArray, as_array, input_of
from .._jobs import Grid, Tabulated
from .._kernels import eps
from .._methods.embedding import Embedding
from .._reads import Graph, Ledger, Reader, aligned, lazily, now, whole
from .._types import Size
from .figures import Figures, Sketching, figures_of, join_sums, measure


class Diagnostics(Tabulated, Figures):
    """A named tuple of four figures, in the 2-norm. It prints each beside its promise.

    Attributes
    ----------
    cond : float
        The condition number of Q.
    backward_error : float or None
        The largest |w_j - Q r_j| / |w_j|; None without a W to compare with.
    orthogonality_loss : float
        |Q^H Q - I|.
    sketch_orthogonality_loss : float or None
        |(Psi Q)^H Psi Q - I|; None in `Factorization.measured`, unless the basis promises it.
    ok : bool
        Whether all promises hold, and all figures are finite.
    """

    _basis = ""
    _bounds: tuple[float | None, ...] = (None,) * 4

    @classmethod
    def _of(cls, figures: Figures, basis: str, dtype: np.dtype, m: int) -> Self:
        # The bound on orthogonality is promised up to 1000 columns, and grows like sqrt(m) beyond.
        rounding = 300 * eps(dtype) * math.sqrt(max(m / 1000, 1))
        bounds = {
            "cond": 4,
            "backward_error": 100 * eps(dtype),
            "orthogonality_loss": rounding if basis == "orthonormal" else None,
            "sketch_orthogonality_loss": rounding if basis == "sketch-orthonormal" else None,
        }
        result = cls(*figures)
        result._basis = basis
        result._bounds = tuple(bounds[name] for name in cls._fields)
        return result

    @property
    def ok(self) -> bool:
        return not self._failures()

    def _failures(self) -> dict[str, str]:
        """A phrase for each figure that fails, by its name."""
        return {
            name: f"{name} is {value:.3g}" + (f", where at most {bound:.3g} is promised" if bound else "")
            for name, value, bound in zip(self._fields, self, self._bounds, strict=True)
            if _verdict(value, bound) == "FAILED"
        }

    def _grids(self) -> list[Grid]:
        rows = [
            [name, "" if value is None else f"{value:.3g}", f"<= {bound:.2g}" if bound else "", _verdict(value, bound)]
            for name, value, bound in zip(self._fields, self, self._bounds, strict=True)
        ]
        title = f"Diagnostics for basis={self._basis!r}" if self._basis else "Diagnostics"
        return [Grid(title, [["", "measured", "promised", "verdict"], *rows])]


def _verdict(value: float | None, bound: float | None) -> str:
    if value is not None and not math.isfinite(value):
        return "FAILED"
    if bound is None or value is None:
        return "not promised" if bound is None else "no source"
    return "ok" if value <= bound else "FAILED"


def in_row_chunks(Q: da.Array, sizes: tuple[Size, ...]) -> da.Array:
    """Q in the row chunks of W. A stored one is read in those, so that the scheduler holds none of its own.

    That is not done if they cut its shards, since only a whole shard can be compared with its checksum.
    """
    stored = input_of(Q)
    if isinstance(stored, ZarrArray) and Q.chunks[0] != sizes:
        shards = stored.array.shards
        if not shards or not any(size % shards[0] for size in sizes[:-1]):
            Q = as_array(stored, "Q", rows=sizes)
    return aligned(Q, sizes, "Q", "W")


def reader_of(Q: da.Array, W: da.Array | None, *small: da.Array) -> Reader:
    """A Reader of Q with any W beside it, in a new graph that also has the `small` arrays."""
    reader = Reader.of(Graph(inputs=[Q, *small] if W is None else [Q, *small, W]), {"Q": Q})
    return reader if W is None else reader.beside(W)


def diagnose(
    W: da.Array | None, Q: da.Array, R: da.Array, record: da.Array, embedding: Embedding, basis: str, progress: bool
) -> Diagnostics:
    """Measure Q and R now, in one read of Q and of any W. `record` gives the chunk sizes that Q does not know."""
    reader = reader_of(Q, W, R, record)
    graph = reader.graph
    reader.take_sizes(lazily(Ledger, whole(record)))
    spec = embedding.spec
    sketching = lazily(Sketching, spec, None if embedding.per_chunk else reader.psi(spec))
    sums = reader.reduce("measure", measure, whole(R), sketching, join=join_sums, nbytes=reader.sketch_bytes(spec))
    (figures,) = now(graph, graph.add("diagnostics", figures_of, sums, sketching, W is not None), progress=progress)
    return Diagnostics._of(figures, basis, Q.dtype, R.shape[1])
