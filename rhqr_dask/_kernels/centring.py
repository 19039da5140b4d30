"""Taking a shift from rows, beside a column of ones for the intercept."""

from .arrays import Array, read_only
from .jit import compiled


@compiled
def _fill(out: Array, values: Array, shift: Array) -> None:
    for i in range(len(values)):
        out[i, 0] = 1
        source = values[i]
        target = out[i, 1:]
        for j in range(len(shift)):
            target[j] = source[j] - shift[j]


def ones_and_shifted(out: Array, values: Array, shift: Array) -> None:
    """out[...] = [1, values - shift]. NumPy gives the same bits, but takes at least twice as long."""
    if values.shape[1:] != shift.shape or out.shape != (len(values), 1 + len(shift)):
        raise ValueError(f"Rows of shape {values.shape}, less a shift of shape {shift.shape}, do not fit {out.shape}.")
    _fill(out, read_only(values), read_only(shift))
