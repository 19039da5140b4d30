"""A fast checksum of a tile that also notices NaN and infinity. It guards against accidents, not attacks."""

import numpy as np

from .arrays import Array, as_real, read_only
from .jit import compiled

_STEP = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_LOW = np.uint64(0xFFFFFFFF)

# Exponent bits, their lowest bit, and sign bits, for each float in a 64-bit word.
_MASKS = {
    4: (np.uint64(0x7F8000007F800000), np.uint64(0x0080000000800000), np.uint64(0x8000000080000000)),
    8: (np.uint64(0x7FF0000000000000), np.uint64(0x0010000000000000), np.uint64(0x8000000000000000)),
}


@compiled
def _scan(
    floats: Array, state: np.uint64, exponent: np.uint64, one: np.uint64, sign: np.uint64
) -> tuple[np.uint64, bool]:
    """Each entry gives the word that it is in double precision. A float64 is not converted, so any bits may pass."""
    total, carries, key = state * _STEP, np.uint64(0), state
    for i in range(floats.size):
        key += _STEP
        word = np.float64(floats[i]).view(np.uint64)
        mixed = word ^ key
        # The product ties a word to its place; the swapped halves count even where a factor is zero.
        total += (mixed & _LOW) * (mixed >> _HALF) + ((mixed << _HALF) | (mixed >> _HALF))
        # Only an exponent of all ones carries into the sign bit.
        carries |= (word & exponent) + one
    return total, (carries & sign) == 0


def fingerprint(tile: Array, state: int = 0) -> tuple[int, bool]:
    """The checksum of a C-ordered tile that follows `state`, and whether all its entries are finite."""
    floats = as_real(tile).reshape(-1)
    if floats.nbytes % 8:
        floats = np.append(floats, np.float32(0))
    total, finite = _scan(read_only(floats.view(np.float64)), np.uint64(state), *_MASKS[floats.itemsize])
    return int(total), finite


def fingerprint_widened(tile: Array, state: int = 0) -> tuple[int, bool]:
    """The `fingerprint` that a tile in single precision would have in double precision."""
    total, finite = _scan(read_only(as_real(tile).reshape(-1)), np.uint64(state), *_MASKS[8])
    return int(total), finite
