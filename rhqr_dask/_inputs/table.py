"""The interface of a table of named columns, and what its readers share.

A column of equally long lists, such as "embedding", counts as the columns "embedding[0]", "embedding[1]" and so on.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import count, groupby, takewhile
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._kernels import Array, eps, working_dtype
from .._kernels.mosaic import fill_rows
from .base import RowChunks
from .labels import LABELS

# The dtype of a column, or the name of its type if it does not hold numbers.
Kind = np.dtype | str

# The names that pandas and Dask give an index in a file. They outlast the metadata that says so.
_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__")

# The kinds whose values have parts, and so cannot be labels.
_NESTED = re.compile(r"lists|struct|map<|extension<pandas\.interval", re.IGNORECASE)

# The length of a column's lists is taken from so many rows, the first that are not all null.
SAMPLED_ROWS = 64

# An error gives the kinds of up to so many columns.
_MOST_DESCRIBED = 10


class Column(NamedTuple):
    """A column as its own library has it."""

    position: int
    name: Hashable
    kind: Kind
    length: int | None = None  # that of its lists, if it holds any

    def of_lists(self, lengths: Iterable[int]) -> "Column":
        """This column with lists in place of numbers. `lengths` are those of some or all that are not null."""
        distinct = set(lengths)
        if isinstance(self.kind, str):
            return self._replace(kind=f"lists of {self.kind}")
        if len(distinct) == 1 and 0 not in distinct:
            return self._replace(length=int(distinct.pop()))
        return self._replace(kind="lists of unequal lengths" if len(distinct) > 1 else "lists of unknown length")

    def as_rows(self, entries: Array, lengths: Array, present: Array) -> Array:
        """A matrix with a row for each list. `entries` and `lengths` are those of the lists that are `present`."""
        if (odd := lengths != self.length).any():
            raise ValueError(
                f"The column {self.name!r} has a list of {lengths[odd][0]} entries, where its first has {self.length}. "
                "Pad the lists to one length, or leave out those rows. A gap must be null, and not an empty list."
            )
        rows = entries.reshape(-1, self.length or 0)
        if present.all():
            return rows
        filled = np.full((len(present), rows.shape[1]), np.nan, working_dtype(rows.dtype))
        filled[present] = rows
        return filled


class Pick(NamedTuple):
    """A column of a matrix: a column of the table, or one `entry` of its lists."""

    column: Column
    entry: int | None

    @property
    def name(self) -> Hashable:
        return self.column.name if self.entry is None else f"{self.column.name}[{self.entry}]"


class Selection(NamedTuple):
    """The columns that make up one matrix, and the dtype of that matrix. Or one column, to be read as Labels."""

    picks: Sequence[Pick]
    dtype: np.dtype

    @property
    def labels(self) -> Column | None:
        """The column that is to be read as Labels, or None for a matrix."""
        return self.picks[0].column if self.dtype == LABELS else None


class Order(NamedTuple):
    """The order of a table's files, where another library would take them in another."""

    rows: list[int]  # of each file
    by_name: bool  # whether their names decide it
    doubt: str  # how the orders differ, for a warning


class Table(ABC):
    """Named columns, from which matrices are picked. In `picks` and `names`, each entry of a list counts as one."""

    vector = False  # whether the table is one column that stands for a 1-D array
    order: Order | None = None
    was_unnamed = False  # whether release 0.2 took it for an array without names, with which it must still mix
    _hint = ""  # another way to columns that seem not to hold numbers

    def __init__(self, columns: Iterable[Column]) -> None:
        self.columns = list(columns)
        self.picks = [Pick(own, entry) for own in self.columns for entry in range(own.length or 0) or [None]]
        self.names = [pick.name for pick in self.picks]

    @abstractmethod
    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        """Matrices with the same row chunks, in which a row stays one row of the table. A null becomes NaN."""

    @abstractmethod
    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        """Code for the table without these columns."""

    def matrices(
        self, wanted: Mapping[str, Sequence[int]], rows: RowChunks = None, labels: Sequence[Column] = ()
    ) -> list[da.Array]:
        """`wanted` has the columns of each matrix, by the name that errors give it.

        The matrices are followed by an array for each column of `labels`, which may have longer chunks.
        """
        selections = [self._selection(label, part) for label, part in wanted.items()]
        return self._matrices(selections + [Selection([Pick(column, None)], LABELS) for column in labels], rows)

    def label_column(self, name: Hashable, label: str) -> Column:
        """The column of this name, or of one that prints so, for use as levels or clusters."""
        names = self.names if self.has(name) else [own if isinstance(own, int) else str(own) for own in self.names]
        column = self.picks[find_columns(names, [name], label)[0]].column
        if column.length or (_NESTED.match(column.kind) if isinstance(column.kind, str) else column.kind.kind == "c"):
            held = column.kind if column.length is None else "lists"
            raise TypeError(
                f"The column {column.name!r} of {label} holds {held}, which cannot name levels or clusters. Use a "
                "column of text, whole numbers or dates."
            )
        return column

    def has_labels(self, name: object) -> bool:
        """As `has`, but also for a column that can only give labels, such as one in the names of Parquet's folders."""
        return self.has(name)

    def _selection(self, label: str, positions: Sequence[int]) -> Selection:
        picks = [self.picks[j] for j in positions]
        if bad := [pick.column for pick in picks if isinstance(pick.column.kind, str)]:
            raise self._not_numbers(label, bad)
        return Selection(picks, working_dtype(np.result_type(*{pick.column.kind for pick in picks} or [float]), label))

    def _not_numbers(self, label: str, columns: Sequence[Column]) -> TypeError:
        """Its code names all of the columns, so that it works when it is pasted."""
        found = ", ".join(f"{column.name!r} ({column.kind})" for column in columns[:_MOST_DESCRIBED])
        if len(columns) > _MOST_DESCRIBED:
            found += f" and {len(columns) - _MOST_DESCRIBED:,} more"
        names = [column.name for column in columns if label == "A" and not _NESTED.match(str(column.kind))]
        levels = f"If they hold levels, summarize takes them with categorical={names} (--categorical). "
        return TypeError(
            f"{label} has columns that do not hold numbers: {found}. {self._hint}{levels if names else ''}"
            "Encode them as numbers, with astype(float) if they are numbers kept as objects, or leave them out: "
            f"{self._leaving_out(label, [column.name for column in columns])}."
        )

    def precisions(self, positions: Sequence[int]) -> list[float] | None:
        """The eps of each of these columns, if they differ."""
        found = [eps(working_dtype(self.picks[j].column.kind)) for j in positions]
        return found if len(set(found)) > 1 else None

    def has(self, name: object) -> bool:
        return isinstance(name, Hashable) and (name in self.names or f"{name}[0]" in self.names)


def is_index(name: Hashable) -> bool:
    return isinstance(name, str) and bool(_INDEX_NAME.fullmatch(name))


def fill(out: Array, picks: Sequence[Pick], values: Callable[[Column], Array]) -> None:
    """Write the `picks` to the columns of `out`. `values` gives a column as a vector, or its lists as a matrix."""
    first = 0
    for lists, run in groupby(picks, lambda pick: None if pick.entry is None else pick.column):
        own = list(run)
        part = out[:, first : first + len(own)]
        first += len(own)
        if lists is None:
            fill_rows(part, [values(pick.column) for pick in own])
        else:
            entries = [pick.entry or 0 for pick in own]
            part[...] = values(lists)[:, slice(None) if entries == list(range(lists.length or 0)) else entries]


def find_columns(names: Sequence[Hashable], wanted: Sequence[Hashable], label: str) -> list[int]:
    """The positions of the `wanted` among the `names`. The name of a column of lists stands for all its entries."""
    places: dict[Hashable, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name, []).append(j)
    found = []
    for name in wanted:
        own = [name] if name in places else list(takewhile(places.__contains__, (f"{name}[{j}]" for j in count())))
        if not own:
            raise ValueError(f"{label} has no column {name!r}. Its columns are {listed(names)}.")
        if any(len(places[each]) > 1 for each in own):
            raise several_called(name, label)
        found += [places[each][0] for each in own]
    return found


def several_called(name: Hashable, label: str) -> ValueError:
    return ValueError(f"{label} has several columns called {name!r}. Give each a name of its own.")


def listed(names: Sequence[Hashable]) -> str:
    first = ", ".join(map(repr, names[:20]))
    return f"{first} and {len(names) - 20:,} more" if len(names) > 20 else first


def bytes_per_row(selections: Sequence[Selection]) -> int:
    return sum(len(selection.picks) * selection.dtype.itemsize for selection in selections)
