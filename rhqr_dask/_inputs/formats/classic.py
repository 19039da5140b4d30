"""NetCDF 3 files. Behind a URL, SciPy reads the header, and the values are fetched by byte ranges.

Given a file object, SciPy and so xarray would load every variable, in each process.
"""

import math
import re
import tempfile
import warnings
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import scipy.io
import xarray

from ..._kernels.arrays import Array, owner
from ..base import DamagedError, Input
from ..boxes import Index, Lengths, boxes_within, counted_from, shape_of
from ..ranged import RangedFile, fetch_range, naming_damage
from ..retry import in_threads
from .backend import lazy_variable
from .handles import File

_REQUEST_BYTES = 2**22

# Up to this many unwanted bytes are fetched, where that saves a request.
_GAP_BYTES = 2**16

# A part of a record is fetched by a request of its own if the whole record has this many bytes.
_LONG_RECORD_BYTES = 2**20


@dataclass(frozen=True)
class _Variable(Input):
    file: File
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> Array:
        out = np.empty(shape_of(index), self.dtype)

        def fetch(box: Index) -> None:
            first = self.offset + sum(part.start * step for part, step in zip(box, self.strides, strict=True))
            span = sum((size - 1) * step for size, step in zip(shape_of(box), self.strides, strict=True))
            data = fetch_range(self.file.filesystem, self.file.path, first, first + span + self.dtype.itemsize)
            out[counted_from(box, index)] = np.ndarray(shape_of(box), self.dtype, data, strides=self.strides)

        in_threads(fetch, boxes_within(index, [1] * len(index), self._entries_at_once(out.shape)))
        return out

    def _entries_at_once(self, shape: tuple[int, ...]) -> int:
        """How many entries of a box of this shape, in C order, one request should fetch."""
        entries = 1
        span = self.dtype.itemsize
        for size, step in zip(shape[::-1], self.strides[::-1], strict=True):
            count = 1 if step - span > _GAP_BYTES else min(size, max((_REQUEST_BYTES - span) // max(step, 1), 0) + 1)
            entries *= count
            span += (count - 1) * step
            if count < size:
                break
        return entries

    @property
    def units(self) -> tuple[Lengths, ...]:
        short = math.prod(self.shape[1:]) * self.dtype.itemsize < _LONG_RECORD_BYTES
        return tuple(size if axis and short else 1 for axis, size in enumerate(self.shape))


class _Header(RangedFile):
    """SciPy reads the header from the remote file, and maps a `hollow` one of the same size, which takes no room."""

    hollow: IO[bytes]

    def fileno(self) -> int:
        return self.hollow.fileno()


def remote_dataset(file: File) -> xarray.Dataset:
    """All variables, lazy and not decoded."""
    assert file.version
    with _Header(file.filesystem, file.path, file.version.size) as header, tempfile.TemporaryFile() as header.hollow:
        if header.read(4) == b"CDF\5":
            raise ValueError(f"{file.path} has the format CDF-5, which is not read behind a URL. Download the file.")
        header.seek(0)
        header.hollow.truncate(file.version.size)
        with naming_damage(file.path, ValueError, TypeError, IndexError, KeyError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of the map, which a failure leaves open
            with scipy.io.netcdf_file(header, mmap=True) as parsed:
                variables = {name: _variable(file, own) for name, own in parsed.variables.items()}
    return xarray.Dataset(variables)


def require_whole(path: str) -> None:
    """The netCDF library reads zeros past the end of a local file. SciPy then fails to give its values a shape."""
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if file.read(4) == b"CDF\5":  # which SciPy cannot read
            return
        file.seek(0)
        try:
            scipy.io.netcdf_file(file, mmap=True).close()
        except (ValueError, TypeError, IndexError, KeyError) as error:
            if re.search("cannot reshape|must be a divisor", str(error)):
                raise DamagedError(f"{path} is damaged (it is shorter than its header says). Write it again.") from None


def _variable(file: File, mapped: Any) -> xarray.Variable:
    data = mapped.data
    offset = data.ctypes.data - owner(data).ctypes.data
    given = mapped._attributes  # SciPy has no public way to list them
    attributes = {key: _text(value) if key != "_FillValue" else value for key, value in given.items()}
    return lazy_variable(_Variable(file, offset, data.shape, data.strides, data.dtype), mapped.dimensions, attributes)


def _text(value: object) -> object:
    return value.decode(errors="replace") if isinstance(value, bytes) else value
