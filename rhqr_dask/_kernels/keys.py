"""A 64-bit key for each label, and numbers for the distinct keys.

A whole number is its own key, whether it comes as an integer, a float or a text. Any other label is hashed. Among a
million of those, two share a key with a chance of 3e-8.
"""

import numpy as np

from .arrays import Array, read_only
from .jit import compiled
from .vectors import prefetch

_ODD = np.uint64(0x9E3779B97F4A7C15)
_OTHER_ODD = np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)
_BYTE = np.uint64(8)

# A lookup misses the cache, so it is begun this many rows ahead.
AHEAD = 16

_FIRST_SLOTS = 2**12


@compiled
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> _HALF)) * _ODD
    word = (word ^ (word >> _HALF)) * _OTHER_ODD
    return word ^ (word >> _HALF)


@compiled
def _keys_of_texts(keys: Array, offsets: Array, data: Array) -> None:
    for i in range(len(keys)):
        first, end = offsets[i], offsets[i + 1]
        digits = first + (end - first > 1 and data[first] == ord("-"))
        if 0 < end - digits <= 18 and (data[digits] != ord("0") or end - first == 1):
            value, j = np.int64(0), digits
            while j < end and ord("0") <= data[j] <= ord("9"):
                value = 10 * value + (np.int64(data[j]) - ord("0"))
                j += 1
            if j == end:
                keys[i] = -value if digits > first else value
                continue
        state = np.uint64(end - first + 1) * _OTHER_ODD
        for start in range(first, end, 8):
            word = np.uint64(0)
            for j in range(start, min(start + 8, end)):
                word = (word << _BYTE) | np.uint64(data[np.uint64(j)])
            state = _mixed(state ^ word)
        keys[i] = np.uint64(state).view(np.int64)


def keys_of_texts(offsets: Array, data: Array) -> Array:
    """Text i is data[offsets[i] : offsets[i + 1]], in UTF-8."""
    keys = np.empty(len(offsets) - 1, np.int64)
    with np.errstate(over="ignore"):
        _keys_of_texts(keys, read_only(offsets.astype(np.int64, copy=False)), read_only(data))
    return keys


@compiled
def _keys_of_floats(keys: Array, values: Array) -> None:
    for i in range(len(keys)):
        value = values[i]
        whole = abs(value) < 2.0**63 and value == np.floor(value)
        keys[i] = np.int64(value) if whole else np.uint64(_mixed(np.float64(value).view(np.uint64))).view(np.int64)


def keys_of_numbers(values: Array) -> Array:
    if values.dtype.kind != "f":
        return np.ascontiguousarray(values, np.int64)
    keys = np.empty(len(values), np.int64)
    with np.errstate(over="ignore"):
        _keys_of_floats(keys, read_only(np.ascontiguousarray(values, float)))
    return keys


@compiled
def _slot(key: np.int64, mask: int) -> int:
    """Small whole numbers never collide, and lie close together in memory."""
    return key if 0 <= key <= mask else _hashed(key) & mask  # type: ignore[return-value]


@compiled
def _hashed(key: np.int64) -> int:
    word = np.int64(key).view(np.uint64) * _ODD
    return np.int64(((word ^ (word >> _HALF)) * _OTHER_ODD) >> _HALF)  # type: ignore[return-value]


@compiled
def _number(numbers: Array, keys: Array, slots: Array, known: Array, count: int) -> tuple[int, int]:
    """Stops when `known` is full. Gives how many keys it has taken, and how many are known."""
    mask = len(slots) - 1
    for i in range(len(keys)):
        if i + AHEAD < len(keys):
            prefetch(slots, _slot(keys[i + AHEAD], mask), 0)
        key = keys[i]
        slot = _slot(key, mask)
        tries = 0
        while slots[slot, 1] and slots[slot, 0] != key:
            # The next few slots are in the cache. Then leave, since small numbers may have filled a long stretch.
            tries += 1
            slot = (slot + (1 if tries < 5 else _hashed(~key) | 1)) & mask
        if not slots[slot, 1]:
            if count == len(known):
                return i, count
            known[count] = slots[slot, 0] = key
            count += 1
            slots[slot, 1] = count
        numbers[i] = slots[slot, 1] - 1
    return len(keys), count


class Numbering:
    """Numbers keys from 0, in the order in which they first come."""

    def __init__(self) -> None:
        self.count = 0
        self._make_room(_FIRST_SLOTS)

    def _make_room(self, slots: int) -> None:
        self._slots = np.zeros((slots, 2), np.int64)  # a key, and 1 more than its number
        self._known = np.empty(slots // 2, np.int64)

    @property
    def keys(self) -> Array:
        return self._known[: self.count]

    def numbers(self, keys: Array) -> Array:
        numbers = np.empty(len(keys), np.int64)
        done = 0
        while True:
            with np.errstate(over="ignore"):
                taken, self.count = _number(
                    numbers[done:], read_only(keys[done:]), self._slots, self._known, self.count
                )
            if (done := done + taken) == len(keys):
                return numbers
            known = self.keys
            self.count = 0
            self._make_room(len(self._slots) * (8 if len(known) < 2**17 else 2))
            self.numbers(known)
