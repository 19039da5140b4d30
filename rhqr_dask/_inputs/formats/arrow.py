"""Columns of Arrow as numbers or labels, whether they come from Parquet, from pandas or from an Arrow table."""

import re
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._extras import require
from ..._kernels import Array
from ..labels import Labels, Run, Texts
from ..table import Column, Kind, is_index

if TYPE_CHECKING:
    import pyarrow


def _plain(stored: "pyarrow.DataType") -> "pyarrow.DataType":
    """The type of the values behind a dictionary or an extension type."""
    if require("pyarrow", "parquet").types.is_dictionary(stored):
        return _plain(stored.value_type)
    return _plain(stored.storage_type) if hasattr(stored, "storage_type") and _is_list(stored.storage_type) else stored


def _is_list(stored: "pyarrow.DataType") -> bool:
    types = require("pyarrow", "parquet").types
    return types.is_list(stored) or types.is_large_list(stored) or types.is_fixed_size_list(stored)


def _kind(stored: "pyarrow.DataType") -> Kind:
    types = require("pyarrow", "parquet").types
    if types.is_null(stored) or types.is_decimal(stored):
        return np.dtype(float)
    number = types.is_integer(stored) or types.is_floating(stored) or types.is_boolean(stored)
    return np.dtype(str(stored).replace("halffloat", "f2").replace("float", "f4")) if number else str(stored)


def column_of(position: int, name: Hashable, stored: "pyarrow.DataType", sample: Callable[[int], Any]) -> Column:
    """`sample(position)` gives some of its rows, or None. It is called for lists whose type has no length."""
    if not _is_list(stored := _plain(stored)):
        return Column(position, name, _kind(stored))
    column = Column(position, name, _kind(stored.value_type))
    if hasattr(stored, "list_size"):
        return column.of_lists([stored.list_size])
    lists = None if isinstance(column.kind, str) else sample(position)
    return column.of_lists([] if lists is None else np.unique(_lengths(_whole(lists))))


def index_names(schema: "pyarrow.Schema") -> list[str]:
    return [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]


def columns_of(schema: "pyarrow.Schema", sample: Callable[[int], Any]) -> list[Column]:
    """The index that pandas may have stored is no column."""
    index = index_names(schema)
    fields = ((j, field) for j, field in enumerate(schema) if field.name not in index and not is_index(field.name))
    return [column_of(j, field.name, field.type, sample) for j, field in fields]


def _whole(values: "pyarrow.Array | pyarrow.ChunkedArray") -> "pyarrow.Array":
    if hasattr(values, "chunks"):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    values = values.dictionary_decode() if hasattr(values, "dictionary_decode") else values
    return getattr(values, "storage", values)


def _lengths(lists: "pyarrow.Array") -> Array:
    return require("pyarrow.compute", "parquet").list_value_length(lists).drop_null().to_numpy()


def _numbers(values: "pyarrow.Array") -> Array:
    as_they_are = not values.null_count and not hasattr(values.type, "precision")
    return (values if as_they_are else values.cast("float64", safe=False)).to_numpy(zero_copy_only=False)


def values_of(stored: "pyarrow.Array | pyarrow.ChunkedArray", column: Column) -> Array:
    """A vector, or for lists a matrix, with NaN for each null."""
    values = _whole(stored)
    if column.length is None:
        return _numbers(values)
    if values.null_count == len(values):  # its type may then be Arrow's null
        return np.full((len(values), column.length), np.nan)
    present = values.is_valid().to_numpy(zero_copy_only=False)
    return column.as_rows(_numbers(values.flatten()), _lengths(values), present)


def labels_of(stored: "pyarrow.Array | pyarrow.ChunkedArray", declared: bool = False) -> Labels:
    """With `declared`, the order of a dictionary is the user's, even if Arrow does not call it ordered."""
    return Labels([_run(part, declared) for part in getattr(stored, "chunks", [stored]) if len(part)])


def labels_in(table: "pyarrow.Table | pyarrow.RecordBatch", position: int) -> Labels:
    """Those of a column, as pandas had them if it wrote the table."""
    name = table.schema.names[position]
    notes = (own for own in (table.schema.pandas_metadata or {}).get("columns", []) if own.get("field_name") == name)
    note: dict[str, Any] = next(notes, {})
    labels = labels_of(table.column(position), note.get("pandas_type") == "categorical")
    if str(dtype := note.get("numpy_type")).startswith("period["):
        return Labels([_as_periods(run, dtype) for run in labels.runs])
    return labels


def _as_periods(ordinals: Run, dtype: object) -> Run:
    pandas = require("pandas", "parquet")
    distinct, codes = np.unique(np.asarray(ordinals.entries), return_inverse=True)
    periods = pandas.arrays.PeriodArray(distinct, dtype=pandas.api.types.pandas_dtype(dtype))
    run = Run(Texts.of(map(str, periods)), codes)
    return run if ordinals.codes is None else run.taken(ordinals.codes)


def _run(values: "pyarrow.Array", declared: bool) -> Run:
    pyarrow = require("pyarrow", "parquet")
    types = pyarrow.types
    values = getattr(values, "storage", values)
    stored = values.type
    if types.is_dictionary(stored):
        entries = values.dictionary
        ordered = (declared or stored.ordered) and not _is_sorted(entries)
        return _run(entries, False).taken(_filled(values.indices, -1, "int32"), ordered)
    gaps = values.is_null().to_numpy(zero_copy_only=False) if values.null_count else None
    if types.is_integer(stored) or types.is_boolean(stored):
        return Run.with_gaps(_filled(values, 0 if types.is_integer(stored) else False, stored), gaps)
    if re.fullmatch(r"(large_)?(string|binary)(_view)?|fixed_size_binary.*", str(stored)):
        plain = values.cast(pyarrow.large_binary()) if "view" in str(stored) or "fixed" in str(stored) else values
        _, offsets, data = plain.buffers()
        offsets = np.frombuffer(offsets, "i8" if "large" in str(plain.type) else "i4")
        texts = Texts(offsets, np.frombuffer(data or b"", np.uint8))
        return Run.with_gaps(texts.within(plain.offset, plain.offset + len(plain)), gaps)
    return Run.of(values.to_numpy(zero_copy_only=False))


def _filled(values: "pyarrow.Array", fill: int, dtype: object) -> Array:
    values = values.cast(dtype)
    return (values.fill_null(fill) if values.null_count else values).to_numpy(zero_copy_only=False)


def _is_sorted(entries: "pyarrow.Array") -> bool:
    compute = require("pyarrow.compute", "parquet")
    return len(entries) < 2 or bool(compute.all(compute.less(entries[:-1], entries[1:])).as_py())
