"""Taking a shift from rows, beside a column of ones for the intercept."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Array, read_only
from .jit import compiled


class Tile(NamedTuple):
    """Stands for the rows sqrt(weights) [1, values - shift]. Without a shift there is no column of ones."""

    values: Array
    shift: Array | None = None
    weights: Array | None = None

    @property
    def width(self) -> int:
        return self.values.shape[1] + (self.shift is not None)

    def cut(self, step: int) -> Iterator["Tile"]:
        for row in range(0, len(self.values), step):
            weights = None if self.weights is None else self.weights[row : row + step]
            yield Tile(self.values[row : row + step], self.shift, weights)

    def has_entries(self, columns: Array) -> Array:
        """For each of these columns, none of which is that of the ones, whether it may be other than zero."""
        if self.shift is None:
            return self.values[:, columns].any(axis=0)
        return (self.values[:, columns - 1] != self.shift[columns - 1]).any(axis=0)

    def operands(self, scale: Array) -> tuple[Array, Array, Array, Array]:
        """The values, shift, scale and roots of the weights, checked for compiled loops. No weights give no roots."""
        n, count = self.values.shape
        shift = np.zeros(count) if self.shift is None else self.shift
        roots = np.empty(0) if self.weights is None else np.sqrt(self.weights, dtype=float)
        if shift.shape != (count,) or scale.shape != (self.width,) or len(roots) not in (0, n):
            raise ValueError(f"Rows of shape {self.values.shape} do not fit their shift, scale or weights.")
        return read_only(self.values), read_only(shift), read_only(scale), roots

    def write(self, out: Array, scale: Array | None = None) -> Array:
        """The rows times diag(scale), in the top of `out`. NumPy gives the same bits, but takes twice as long."""
        out = out[: len(self.values)]
        if out.shape != (len(self.values), self.width):
            raise ValueError(f"Rows of shape {self.values.shape} do not fit {out.shape}.")
        _write(out, *self.operands(np.ones(self.width) if scale is None else scale))
        return out


@compiled
def _write(out: Array, values: Array, shift: Array, scale: Array, roots: Array) -> None:
    ones = len(scale) - len(shift)
    factors = scale[ones:]
    for i in range(len(values)):
        root = roots[i] if len(roots) else 1.0
        if ones:
            out[i, 0] = scale[0] * root
        source = values[i]
        target = out[i, ones:]
        for j in range(len(shift)):
            target[j] = (source[j] - shift[j]) * factors[j] * root
