"""NetCDF variables, as netCDF4 and xarray give them.

An xarray variable has an "original_shape" in its encoding if it came through netCDF4, h5netcdf or `open_variable`.
"""

import importlib.util
import os
import pickle
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import cloudpickle
import dask.array as da
import numpy as np

from ..._dask_internals import sliced_in
from ..._extras import require
from ..._kernels import Array
from ..base import DamagedError, replaced
from ..boxes import Index, spot_checks
from ..collector import no_collection
from ..paths import Location
from ..ranged import RangedFile, naming_damage
from ..scan import Scan
from ..zarr.array import refuse_open_zip
from .handles import File, InFile, unreachable
from .hdf5 import HDF5Dataset, dataset_in, warn_of_missing_files
from .links import decoded
from .packed import Packing, packing_of
from .sliceable import OnFile

if TYPE_CHECKING:
    import netCDF4
    import xarray

_LOCK_WITHOUT_XARRAY = threading.Lock()

# The key in the encoding of a variable that was opened here by its path: its File, and its name in that.
_ORIGIN = "rhqr_origin"


@cache
def _netcdf_lock() -> AbstractContextManager:
    """The netCDF library must not be entered by two threads at once, whether they come through xarray or not."""
    try:
        importlib.import_module("xarray")  # first, or it fails while another thread imports xarray
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK  # xarray has no public name for it
    except ImportError:
        return _LOCK_WITHOUT_XARRAY
    return NETCDF4_PYTHON_LOCK


class NetCDFVariable(InFile):
    """A variable of the netCDF4 library, masked and unpacked as the variable itself gives its values."""

    def __init__(self, variable: "netCDF4.Variable") -> None:
        with _netcdf_lock():
            group = variable.group()
            name = f"{group.path}/{variable.name}".lstrip("/")
            super().__init__(variable, None, name, f"{group.filepath()}/{name}")
            self.shape = variable.shape
            self.stored_chunks = tuple(chunks) if isinstance(chunks := variable.chunking(), list) else (1, 1)
            self._scale = variable.scale
            self._mask = variable.mask
            with suppress(RuntimeError, OSError):  # if it is open for writing, workers must see what was written
                _root(group).sync()
            self.dtype = np.asarray(self._read(variable, tuple(slice(0, 1) for _ in self.shape))).dtype
            self._file = File.held(group.filepath(), agrees=self._is_in)
        if self._file and (stored := dataset_in(self._file, name)):
            stored.checked()

    def __getitem__(self, index: Index) -> Array:
        with _netcdf_lock():
            if self._handle is not None and _root(self._handle.group()).isopen():
                return self._read(self._handle, index)
            with self._opened_in(self._same_file()) as variable:
                return self._read(variable, index)

    @contextmanager
    def _opened_in(self, file: File) -> Iterator["netCDF4.Variable"]:
        with file.naming_lock(), naming_damage(file.path):
            root = require("netCDF4", "netcdf").Dataset(file.path)
        with root:
            try:
                variable = root[self._name]
            except (KeyError, IndexError):
                raise replaced(file.path) from None
            self._require_size(variable.shape, self.shape)
            variable.set_auto_mask(self._mask)
            variable.set_auto_scale(self._scale)
            yield variable

    def _is_in(self, path: str) -> bool:
        """Whether the file at this path has the same entries at the start, the middle and the end."""
        boxes = spot_checks(self.shape)
        with suppress(RuntimeError, OSError, DamagedError), self._opened_in(File.at(None, path)) as variable:
            return all(self._read(variable, box).tobytes() == self._read(self._handle, box).tobytes() for box in boxes)
        return False

    def _read(self, variable: "netCDF4.Variable", index: Index) -> Array:
        block = decoded(lambda: variable[index], self.title)
        if np.ma.isMaskedArray(block) and block.dtype.kind in "iu":
            block.fill_value = 0  # small integers cannot hold NumPy's default, and Dask then fails to send them
        return block

    def stored_bytes(self) -> int | None:
        stored = self._file and dataset_in(self._file, self._name)
        return stored.stored_bytes() if stored else None

    def unwritten(self) -> str | None:
        stored = self._file and dataset_in(self._file, self._name)
        return stored.unwritten() if stored else None


def _root(group: "netCDF4.Dataset") -> "netCDF4.Dataset":
    return group if group.parent is None else _root(group.parent)


@dataclass(frozen=True)
class Gaps:
    """What xarray leaves undone: it takes a NetCDF file's unwritten cells for numbers, and ignores valid_range."""

    packing: Packing
    marks: tuple[tuple[Any, Any], ...]  # each as it is stored, and as xarray decodes it
    dtype: np.dtype

    @classmethod
    def of(cls, labelled: "xarray.DataArray | xarray.Variable") -> Self | None:
        """None if there is nothing to do. Arithmetic drops the encoding, and with it all trace of the file."""
        encoding = labelled.encoding
        if "dtype" not in encoding or labelled.dtype.kind not in "iuf" or _is_raw(labelled):
            return None
        name = f"{encoding.get('source', 'The array')}/{getattr(labelled, 'name', None) or ''}".rstrip("/")
        packing = packing_of({**labelled.attrs, **encoding}, np.dtype(encoding["dtype"]), name, _is_netcdf(labelled))
        if packing is None:
            return None
        missed = "_FillValue" not in encoding or "_Unsigned" in encoding
        marks = tuple(_decoded_marks(packing, labelled.dtype)) if missed and _is_netcdf(labelled) else ()
        dtype = np.dtype(float) if marks and labelled.dtype.kind != "f" else labelled.dtype
        return cls(packing, marks, dtype) if marks or packing.valid != (None, None) else None

    def __call__(self, block: Array) -> Array:
        values = block.astype(self.dtype, copy=False)
        for entry, value in self.marks:
            if (found := block == value).any():
                values = np.where(found, self.dtype.type(np.nan), values)
                self.packing.warn_of_default(entry, found)
        self.packing.warn_of_invalid(values)
        return values


def _is_raw(labelled: "xarray.DataArray | xarray.Variable") -> bool:
    """Whether it was opened with mask_and_scale=False."""
    return bool(labelled.attrs.keys() & {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"})


def _is_netcdf(labelled: "xarray.DataArray | xarray.Variable") -> bool:
    """SciPy's reader leaves no trace but the dtype. Among floats, NetCDF's mark is never anything else."""
    encoding = labelled.encoding
    by_scipy = "preferred_chunks" not in encoding and np.dtype(encoding.get("dtype", int)).kind == "f"
    return "original_shape" in encoding or by_scipy


def _decoded_marks(packing: Packing, dtype: np.dtype) -> list[tuple[Any, Any]]:
    """Each mark with the value that it decodes to.

    A mark of 16 bits or fewer is left out if the entry beside it decodes to the same value, since that may be data.
    """
    if packing.scale is None and packing.offset is None:
        return [(mark, mark) for mark in packing.marks]
    own = replace(packing, dtype=dtype) if dtype.kind == "f" else packing
    marks = ((mark, own.value_of(mark), own.value_of(int(mark) + (1 if mark < 0 else -1))) for mark in packing.marks)
    return [(mark, value) for mark, value, beside in marks if packing.meant.itemsize > 2 or value != beside]


def _stored_as(labelled: "xarray.DataArray | xarray.Variable") -> tuple[File | None, str]:
    """The file of a variable that is not loaded, if that is known and can be opened again, and its name there."""
    source = str(labelled.encoding.get("source"))
    local = File.held(source) if _ORIGIN not in labelled.encoding and os.path.isfile(source) else None
    return labelled.encoding.get(_ORIGIN) or (local, str(getattr(labelled, "name", "")))


def _check_files(labelled: "xarray.DataArray | xarray.Variable") -> None:
    """Raise if a file that holds its values is missing. For a part of a variable, which may not need it, only warn."""
    file, name = _stored_as(labelled)
    if not file or _ORIGIN in labelled.encoding or not (stored := dataset_in(file, name)):
        return
    if labelled.encoding["original_shape"] == labelled.shape:
        stored.checked()
    else:
        warn_of_missing_files(stored)


def with_gaps(labelled: "xarray.DataArray | xarray.Variable") -> Any:
    """The data of a variable that is not `on_file`."""
    data = labelled.data
    if isinstance(data, da.Array) and "original_shape" in labelled.encoding and any(sliced_in(data)):
        _check_files(labelled)
    if (gaps := Gaps.of(labelled)) is None or not isinstance(data, da.Array | np.ndarray):
        return data
    if isinstance(data, da.Array):
        return data.map_blocks(gaps, dtype=gaps.dtype, meta=np.empty(0, gaps.dtype))
    return gaps(data)


def on_file(labelled: "xarray.DataArray | xarray.Variable") -> OnFile:
    """A variable that xarray has opened without Dask, as an input that reads only the slices asked for."""
    if "original_shape" in labelled.encoding:
        return _NetCDFOnFile(labelled)
    found = OnFile(labelled, Gaps.of(labelled))
    for array in () if found.is_loaded else Scan([found]).arrays.values():
        refuse_open_zip(array)
    return found


class _Watch(NamedTuple):
    """A sample of a variable's values, and when its file was last written while it still had them."""

    written: int
    sample: str | None


class _NetCDFOnFile(OnFile):
    def __init__(self, labelled: "xarray.DataArray | xarray.Variable") -> None:
        super().__init__(labelled, Gaps.of(labelled))
        source = str(labelled.encoding.get("source"))
        self._file, self._name = (None, "") if self.is_loaded else _stored_as(labelled)
        self._title = f"{source}/{self._name}"
        self._was_replaced = self._file is None and not self.is_loaded and os.path.isfile(source)
        self._opened_by = socket.gethostname(), os.getpid()
        if not self.is_loaded:
            _check_files(labelled)
        # A file that is written anew keeps its inode, and NetCDF 3 has no lock. We sample where no chunk is decoded.
        is_watched = _ORIGIN in labelled.encoding and not labelled.encoding.get("chunksizes")
        self._watch: _Watch | None = None
        if is_watched and self._file and not self._file.filesystem:
            self._watch = _Watch(os.stat(self._file.path).st_mtime_ns, self._sampled())

    def __getstate__(self) -> dict[str, object]:
        """The variable stays pickled until it is used.

        Otherwise a scheduler would open a remote file, or keep a local one open and close it at any time. A scheduler
        often runs in the user's process, which crashes if that is using the netCDF library just then.
        """
        state = dict(vars(self))
        if self._file and "_array" in state:
            state["_pickled"] = cloudpickle.dumps(state.pop("_array"))
        return state

    @cached_property
    def _array(self) -> Any:
        with self._in_library():
            return pickle.loads(vars(self)["_pickled"])

    @contextmanager
    def _in_library(self) -> Iterator[None]:
        is_local = self.is_loaded or (self._file and not self._file.filesystem)
        with no_collection(not is_local), self._file.naming_lock() if self._file else nullcontext():
            yield

    def _read(self, index: Index) -> Array:
        if self._was_replaced and self._opened_by != (socket.gethostname(), os.getpid()):
            raise unreachable(self._title)
        if self._file:
            self._file.require_same()
            self._require_same_sample(self._file.path)
        return self._values(index)

    def _require_same_sample(self, path: str) -> None:
        if self._watch and (written := os.stat(path).st_mtime_ns) != self._watch.written:
            if self._sampled() != self._watch.sample:
                raise replaced(path)
            self._watch = self._watch._replace(written=written)

    def _values(self, index: Index) -> Array:
        with self._in_library():
            return decoded(lambda: OnFile._read(self, index), self._title)

    def _sampled(self) -> str | None:
        """A few of its values. None if it is gone, or has shrunk."""
        with suppress(KeyError, IndexError):
            return str([self._values(box).tolist() for box in spot_checks(self.shape)])
        return None

    def _dataset(self) -> HDF5Dataset | None:
        whole = self._array.encoding["original_shape"] == self.shape
        return dataset_in(self._file, self._name) if self._file and whole else None

    def stored_bytes(self) -> int | None:
        return stored.stored_bytes() if (stored := self._dataset()) else super().stored_bytes()

    def unwritten(self) -> str | None:
        return stored.unwritten() if (stored := self._dataset()) else None

    def files(self) -> Location | None:
        return self._file and self._file.location()


def with_dates(opening: Callable[..., "xarray.Dataset"]) -> "xarray.Dataset":
    """opening(), in which times that xarray cannot decode, such as "months since 1960", stay numbers."""
    with suppress(ValueError):
        return opening()
    raw = opening(decode_times=False)
    return opening(decode_times={name: _has_dates(variable) for name, variable in raw.variables.items()})


def _has_dates(variable: "xarray.Variable") -> bool:
    xarray = require("xarray", "netcdf")
    with suppress(ValueError):
        return xarray.decode_cf(xarray.Dataset({"_": variable}), decode_timedelta=False)["_"].dtype.kind in "MO"
    return False


def open_variable(file: File, url: str, member: str, label: str, classic: bool) -> "xarray.DataArray":
    """A variable of a NetCDF file that the user calls `url`. A `classic` file has format 3."""
    xarray = require("xarray", "netcdf")
    group, _, name = member.rpartition("/")
    stored = None if classic else dataset_in(file, member)
    by_h5py = stored and stored.checked().has_plugins and all(map(importlib.util.find_spec, ("hdf5plugin", "h5netcdf")))
    engine = "h5netcdf" if by_h5py else None  # netCDF4, which xarray prefers, does not see hdf5plugin
    if classic and not file.filesystem:
        from .classic import require_whole

        require_whole(file.path)

    def opening(**options: object) -> Any:
        if classic and file.filesystem:
            from .classic import remote_dataset

            return xarray.decode_cf(remote_dataset(file), decode_timedelta=False, **options)
        source = RangedFile(file.filesystem, file.path, file.version.size) if file.version else file.path
        options |= {"engine": engine, "cache": False, "decode_timedelta": False, "group": group or None}
        try:
            return xarray.open_dataset(source, **options)
        except OSError as error:
            if "group not found" in str(error):
                raise ValueError(f"{url} has no group {group}. Name a variable that it has.") from None
            raise

    with file.naming_lock(), no_collection(bool(file.filesystem)):
        dataset = decoded(lambda: with_dates(opening), url)
    if name in dataset.variables and not (classic and group):
        variable = dataset[name]
        variable.encoding |= {"source": url, "original_shape": variable.shape, _ORIGIN: (file, member)}
        return variable
    names = sorted(map(str, dataset.data_vars), key=lambda variable: -dataset[variable].size) or ["group/variable"]
    problem = f"{url} has no variable {member}" if member else f"{label} is a NetCDF file"
    raise ValueError(f"{problem}. Name one of its variables ({', '.join(names)}) by adding /{names[0]} to its path.")
