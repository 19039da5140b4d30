"""Columns that add up to a constant, such as a full set of dummies, in a fit without an intercept.

Such a fit is one with an intercept under other names. It must be solved as that, about the mean. About zero, the
rounding of the dummies would be multiplied by the largest mean of any column.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from .._kernels import Array, column_norms, eps

# A combination of columns that does not vary has a value. It is clearly a constant if that is this share of the sizes
# of its terms.
_CLEAR = 2.0**-4

# The share of the constant that rounding may spoil.
_IMPURITY = 2.0**-40


class Constant(NamedTuple):
    coef: Array  # for which the columns add up to 1
    dependent: Array  # the columns that also take part in a combination that is zero

    @classmethod
    def among(cls, mean: Array, R: Array, null: Array) -> Self | None:
        """None unless the columns clearly form a constant.

        R is their centred triangle for a total weight of 1, and `null` a basis of its null space. `coef` has the least
        norm, but uses no combination such as (x + 5) - x for a huge x, in which the constant would drown.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            null = null / column_norms(null)
            values, sizes = mean @ null, np.abs(mean) @ np.abs(null)
            errors = eps(float) * sizes + column_norms(R @ null)
        if not (clear := np.abs(values) > _CLEAR * sizes).any():
            return None
        best = np.argmax(np.where(clear, np.abs(values), 0))
        used = clear | (errors <= _IMPURITY * abs(values[best]))
        triangle = np.linalg.qr(null[:, used], "r")
        along = scipy.linalg.solve_triangular(triangle, values[used].conj(), trans="C")
        length = scipy.linalg.norm(along)
        coef = null[:, used] @ scipy.linalg.solve_triangular(triangle, along / length) / length
        same = np.outer(null[:, best], np.where(np.abs(values) > _IMPURITY * sizes, values, 0) / values[best])
        return cls(coef, (np.abs(null - same) > _IMPURITY * np.abs(same)).any(axis=1))

    def spread(self, intercept: Array, coef: Array) -> Array:
        """The coefficients with the intercept shared out among them. Both have a last axis."""
        return coef + np.outer(self.coef, intercept)
