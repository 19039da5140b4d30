"""Columns that add up to a constant, such as a full set of dummies, in a fit without an intercept.

Such a fit is one with an intercept under other names. It must be solved as that, about the mean. About zero, the
rounding of the dummies would be multiplied by the largest mean of any column.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from .._kernels import Array

# A combination of columns that does not vary has a value, which is a share of the sizes of its terms. It is clearly
# a constant above the first, and clearly zero below the second. In between, its own rounding may have made it.
_CLEAR = 2.0**-4
_NIL = 2.0**-40


class Constant(NamedTuple):
    coef: Array  # those of least norm for which the columns add up to 1
    dependent: Array  # the columns that also take part in a combination that is zero

    @classmethod
    def among(cls, mean: Array, null: Array) -> Self | None:
        """`null` is a basis of the null space of the centred columns. None unless they clearly form a constant."""
        with np.errstate(over="ignore", invalid="ignore"):
            values, sizes = mean @ null, np.abs(mean) @ np.abs(null)
        clear = np.abs(values) > _CLEAR * sizes
        if not clear.any() or not (clear | (np.abs(values) <= _NIL * sizes)).all() or not np.isfinite(sizes).all():
            return None
        values = np.where(clear, values, 0)
        R = np.linalg.qr(null, "r")
        along = scipy.linalg.solve_triangular(R, values.conj(), trans="C")
        length = scipy.linalg.norm(along)
        coef = null @ scipy.linalg.solve_triangular(R, along / length) / length
        first = np.argmax(clear)
        same = np.outer(null[:, first], values / values[first])
        return cls(coef, (np.abs(null - same) > _NIL * np.abs(same)).any(axis=1))

    def spread(self, intercept: Array, coef: Array) -> Array:
        """The coefficients with the intercept shared out among them. Both have a last axis."""
        return coef + np.outer(self.coef, intercept)
