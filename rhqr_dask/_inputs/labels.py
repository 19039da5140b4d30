"""Columns whose values only name a level or a cluster, as they reach a task. No row becomes a Python object."""

import datetime
import itertools
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from dask.task_spec import DataNode

from .._kernels import Array
from .._kernels.keys import keys_of_numbers, keys_of_texts
from .boxes import slices_of

# The value of a label, as JSON can hold it. Two are the same level if they print alike.
Level = bool | int | float | str

# The dtype of a Dask array whose blocks are Labels.
LABELS = np.dtype(object)


def level_of(value: object) -> Level:
    """A whole number becomes an int, since a column of integers turns into floats when it gets a gap."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal) and math.isfinite(value):
        return int(value) if value == int(value) else float(str(value))  # type: ignore[arg-type]
    if isinstance(value, datetime.timedelta):
        return level_of(value.total_seconds())
    if isinstance(value, datetime.datetime):
        utc = value.astimezone(datetime.UTC).replace(tzinfo=None) if value.tzinfo else value
        return str(np.datetime_as_string(np.datetime64(utc), "auto"))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


class Texts(NamedTuple):
    """Text i is data[offsets[i] : offsets[i + 1]], in UTF-8."""

    offsets: Array
    data: Array

    @classmethod
    def of(cls, texts: Iterable[str]) -> Self:
        encoded = [text.encode(errors="backslashreplace") for text in texts]
        return cls(np.cumsum([0, *map(len, encoded)]), np.frombuffer(b"".join(encoded), np.uint8))

    def within(self, first: int, end: int) -> "Texts":
        offsets = self.offsets[first : end + 1]
        return Texts(offsets - offsets[0], self.data[offsets[0] : offsets[-1]])


class Run(NamedTuple):
    """The labels of consecutive rows."""

    entries: Array | Texts
    codes: Array | None = None  # the entry of each row, or -1 for a gap; None if each row has its own entry
    declared: bool = False  # whether the user has put the entries in an order other than the sorted one

    @classmethod
    def with_gaps(cls, entries: Array | Texts, gaps: Array | None) -> Self:
        return cls(entries, np.where(gaps, -1, np.arange(len(gaps))) if gaps is not None and gaps.any() else None)

    @classmethod
    def of(cls, values: Array) -> "Run":
        """From a vector of NumPy, in which NaN, NaT, None and a masked entry are gaps."""
        if np.ma.isMaskedArray(values):
            present = ~np.ma.getmaskarray(values)
            return cls.of(np.ma.getdata(values)[present]).taken(np.where(present, np.cumsum(present) - 1, -1))
        if values.dtype.kind == "m":
            return cls.of(values / np.timedelta64(1, "s"))
        if values.dtype.kind in "biuf":
            return cls.with_gaps(values, np.isnan(values) if values.dtype.kind == "f" else None)
        if values.dtype.kind == "c":
            raise TypeError("Complex numbers cannot name levels or clusters. Use integers or text.")
        if values.dtype.kind == "O":
            return _of_objects(values)
        distinct, codes = np.unique(values, return_inverse=True)
        if values.dtype.kind == "M":
            codes[np.isnat(values)] = -1
            distinct = np.datetime_as_string(distinct, "auto")
        return cls(Texts.of(str(level_of(value) if isinstance(value, bytes) else value) for value in distinct), codes)

    @property
    def count(self) -> int:  # type: ignore[override]
        """That of the entries."""
        return len(self.entries.offsets) - 1 if isinstance(self.entries, Texts) else len(self.entries)

    @property
    def rows(self) -> int:
        return self.count if self.codes is None else len(self.codes)

    @property
    def nbytes(self) -> int:
        arrays = [*(self.entries if isinstance(self.entries, Texts) else [self.entries]), self.codes]
        return sum(array.nbytes for array in arrays if array is not None)

    def taken(self, codes: Array, declared: bool = False) -> "Run":
        """These of its rows, with a gap for -1."""
        if self.codes is not None:
            codes = np.append(self.codes, -1)[codes]
        return Run(self.entries, codes, declared)

    def within(self, first: int, end: int) -> "Run":
        if self.codes is not None:
            return self._replace(codes=self.codes[first:end])
        return Run(self.entries.within(first, end) if isinstance(self.entries, Texts) else self.entries[first:end])

    def used(self) -> Array | None:
        """The entries that any row has, or None for all."""
        if self.codes is None:
            return None
        used = np.zeros(self.count + 1, bool)
        used[self.codes] = True
        return np.flatnonzero(used[:-1])

    def keys(self) -> Array:
        """That of each entry."""
        return keys_of_texts(*self.entries) if isinstance(self.entries, Texts) else keys_of_numbers(self.entries)

    def levels(self, entries: Array) -> list[Level]:
        if not isinstance(self.entries, Texts):
            return [level_of(value) for value in self.entries[entries]]
        offsets, data = self.entries
        ends = zip(offsets[entries].tolist(), offsets[entries + 1].tolist(), strict=True)
        return [data[first:end].tobytes().decode(errors="backslashreplace") for first, end in ends]


def _of_objects(values: Array) -> Run:
    numbering: dict[object, int] = defaultdict(itertools.count().__next__)
    try:
        codes = np.fromiter(map(numbering.__getitem__, values.tolist()), np.intp, len(values))
    except TypeError as error:
        raise TypeError(f"A level or a cluster must be named by one text, number or date ({error}).") from None
    present = np.array([not _is_gap(value) for value in numbering], bool)
    if not present.all():
        codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
    levels = list(map(level_of, itertools.compress(numbering, present)))
    numbers = None if str in map(type, levels) else np.array(levels)
    plain = numbers is not None and numbers.dtype.kind != "O" and numbers.tolist() == levels
    return Run(numbers if plain else Texts.of(map(str, levels)), codes)  # type: ignore[arg-type]


def _is_gap(value: Any) -> bool:
    """NaN and NaT differ from themselves, and pandas' NA does not say."""
    differs = value != value
    return value is None or not isinstance(differs, bool | np.bool_) or bool(differs)


@dataclass(frozen=True)
class Labels:
    """The block of a Dask array of one column."""

    runs: Sequence[Run]

    @classmethod
    def of(cls, block: Any) -> "Labels":
        return block if isinstance(block, Labels) else cls([Run.of(block.reshape(-1))])

    @classmethod
    def joined(cls, blocks: Iterable[Any]) -> "Labels":
        return cls([run for block in blocks for run in cls.of(block).runs])

    @property
    def shape(self) -> tuple[int, int]:
        return sum(run.rows for run in self.runs), 1

    def __sizeof__(self) -> int:
        return sum(run.nbytes for run in self.runs)

    def placed(self) -> Iterator[tuple[slice, Run]]:
        """Each run with its rows."""
        row = 0
        for run in self.runs:
            yield slice(row, row := row + run.rows), run

    def keys(self) -> tuple[Array, Array | None]:
        """The key of each row, and the rows with a gap, if there are any."""
        keys = np.empty(self.shape[0], np.int64)
        gaps = np.zeros(len(keys), bool)
        for rows, run in self.placed():
            keys[rows] = run.keys() if run.codes is None else np.append(run.keys(), 0)[run.codes]
            if run.codes is not None:
                gaps[rows] = run.codes < 0
        return keys, gaps if gaps.any() else None

    def __getitem__(self, rows: slice) -> "Labels":
        first, end, _ = rows.indices(self.shape[0])
        met = ((own, run) for own, run in self.placed() if own.start < end and own.stop > first)
        return Labels([run.within(max(first - own.start, 0), min(end, own.stop) - own.start) for own, run in met])


def labels_in_memory(cut: Callable[[slice], Labels], sizes: tuple[int, ...]) -> da.Array:
    """`cut` gives the labels of some rows."""
    name = f"rhqr-labels-{uuid.uuid4().hex}"
    blocks = {(name, i, 0): DataNode((name, i, 0), cut(rows)) for i, rows in enumerate(slices_of(sizes))}
    return da.Array(blocks, name, (sizes, (1,)), meta=np.empty((0, 0), LABELS))
