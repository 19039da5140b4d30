"""The loops that draw and apply Omega.

Every random number is `draw(key, counter)`, so any row can be drawn alone. Stored results depend on these
streams: they must never change. They share one file because Numba's cache does not see edits to a callee
in another file.
"""

import math

import numpy as np

from .arrays import Array
from .jit import compiled

NONZEROS = 8


@compiled
def draw(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator (Steele, Lea and Flood) seeded with `key`."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def draw_many(key: np.uint64, first: int, count: int) -> Array:
    out = np.empty(count, np.uint64)
    for i in range(count):
        out[i] = draw(key, first + i)
    return out


@compiled
def sparse_codes(key: np.uint64, size: int, first: int, count: int) -> Array:
    """For `count` columns of Omega, 2 * row + sign bit of each nonzero: one in each eighth of the rows."""
    codes = np.empty((count, NONZEROS), np.uint32)
    for t in range(NONZEROS // 2):
        low, middle = np.uint64(2 * t * size // NONZEROS), np.uint64((2 * t + 1) * size // NONZEROS)
        high = np.uint64((2 * t + 2) * size // NONZEROS)
        two, half = np.uint64(2), np.uint64(32)
        for i in range(count):
            bits = draw(key, (first + i) * (NONZEROS // 2) + t)
            codes[i, 2 * t] = two * low + (((bits & np.uint64(0xFFFFFFFF)) * two * (middle - low)) >> half)
            codes[i, 2 * t + 1] = two * middle + (((bits >> half) * two * (high - middle)) >> half)
    return codes


@compiled
def gaussian_columns(key: np.uint64, size: int, first: int, count: int) -> Array:
    """`count` columns of a standard normal matrix with `size` rows, transposed (Box-Muller)."""
    pairs = (size + 1) // 2
    out = np.empty((count, size))
    for i in range(count):
        for p in range(pairs):
            bits = draw(key, (first + i) * pairs + p)
            radius = math.sqrt(-2.0 * math.log((float(bits >> np.uint64(32)) + 0.5) / 2.0**32))
            angle = float(bits & np.uint64(0xFFFFFFFF)) * (2.0 * math.pi / 2.0**32)
            out[i, 2 * p] = radius * math.cos(angle)
            if 2 * p + 1 < size:
                out[i, 2 * p + 1] = radius * math.sin(angle)
    return out
