"""HDF5 datasets, as h5py and h5netcdf give them."""

import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._extras import is_instance, require
from ..._kernels import Array
from ..._warnings import warn
from .. import base
from ..base import DamagedError, Input, Placed, replaced
from ..boxes import Chunks, Index, Lengths, boxes_within, shape_of
from ..collector import no_collection
from ..ranged import naming_damage
from ..zarr.grid import cell_counts
from .arrays import MemoryArray
from .handles import NETCDF_3_SIGNATURES, File, InFile
from .links import Node, decoded, lies_elsewhere, member, open_hdf5, require_sources, sources_of
from .packed import Packing, packing_of

if TYPE_CHECKING:
    import h5py

# HDF5 reads a dataset without chunks in pieces of at least this size.
_SIEVE_BYTES = 2**16

# A scan takes at least so many of those pieces from a row, so that little of what it fetches is not wanted.
_SIEVES_IN_A_UNIT = 32

_SAMPLE_BYTES = 256

# The filters with lower numbers come with HDF5.
_FIRST_PLUGIN = 256

# Counting the chunks of a remote dataset takes a request for about every 60, one after the other.
_MOST_COUNTED_REMOTELY = 10_000


class HDF5Dataset(InFile):
    """The stored entries of a dataset. `remote` is its file, if that was opened behind a URL."""

    def __init__(self, dataset: "h5py.Dataset", remote: File | None = None) -> None:
        root = dataset.file
        if root.mode != "r":
            root.flush()
        title = f"{remote.path if remote else root.filename}{dataset.name}"
        super().__init__(dataset, remote or _local_file(dataset), dataset.name, title)
        self._is_file_object = is_in_file_object(dataset)
        if self._is_file_object and lies_elsewhere(dataset):  # asking for its shape could crash the process
            raise ValueError(
                f"The values of {title} lie in other files, which HDF5 cannot reach from behind a URL or file object. "
                "Download it together with those, and give its path."
            )
        self._sources = sources_of(dataset)
        self._place = self._file.path if self._file else os.path.abspath(root.filename)
        self._raw_folder = _folder_of_raw_files(dataset)
        self.shape = self._least = dataset.shape or ()  # the dataset may grow meanwhile, but not shrink
        self.dtype = dataset.dtype
        self.stored_chunks = dataset.chunks or (1, 1)
        self._contiguous = dataset.chunks is None
        self.has_plugins = _has_plugins(dataset)  # filters that HDF5 itself lacks
        self._sample = self._sample_of(dataset) if root.mode == "r" else None
        self._fill = dataset.fillvalue if self.dtype.kind in "biufc" else None

    def checked(self, index: Index | None = None) -> Self:
        """Itself, unless a file is missing that holds any of its entries, or of those at `index`."""
        with self._dataset() if self._sources or self._raw_folder else nullcontext() as dataset:
            if dataset is not None:
                self._require_files(dataset, index)
        return self

    def _require_files(self, dataset: "h5py.Dataset", index: Index | None) -> None:
        wanted = [own for own in self._sources if index is None or own.meets(index)]
        require_sources(dataset.file, self._place, wanted, self.title)
        for name, _, _ in dataset.external or ():
            if not os.path.exists(path := os.path.join(self._raw_folder or "", name)):
                raise FileNotFoundError(f"{self.title} keeps its values in {path}, which is not there. Put it back.")

    def packing(self) -> Packing | None:
        """Call it while the handle is open."""
        attributes = self._handle.attrs
        netcdf = "_NCProperties" in self._handle.file.attrs or any(key.startswith("_Netcdf4") for key in attributes)
        packing = packing_of(attributes, self.dtype, self.title, netcdf)
        if packing and self._fill in packing.marks:
            self._fill = None  # what is unwritten is then a gap
        return packing

    def reachable(self) -> Input:
        """Itself, or its entries if they are in this process's memory, where they may differ from any file."""
        root = self._handle.file
        in_memory = root.driver == "core" and (root.mode != "r" or self._file is None)
        return MemoryArray(np.asarray(self._handle[()])) if in_memory else self

    def _sample_of(self, dataset: "h5py.Dataset") -> int | None:
        """A checksum of the first stored bytes of a local dataset. A file that is written anew can keep its inode."""
        if self._file is None or self._file.filesystem or self._sources or not dataset.size:
            return None
        with naming_damage(self.title, RuntimeError):
            first = None if self._contiguous else dataset.id.get_chunk_info_by_coord((0,) * dataset.ndim)
        offset, size = (first.byte_offset, first.size) if first else (dataset.id.get_offset(), dataset.nbytes)
        if offset is None:
            return None
        with open(self._file.path, "rb", buffering=0) as file:
            return zlib.crc32(os.pread(file.fileno(), min(size, _SAMPLE_BYTES), offset))

    def __getitem__(self, index: Index) -> Array:
        with self._dataset() as dataset:
            return self._read(dataset, index)

    def _read(self, dataset: "h5py.Dataset", index: Index) -> Array:
        self._require_files(dataset, index)
        return decoded(lambda: dataset[index], self.title)

    @contextmanager
    def _dataset(self) -> Iterator["h5py.Dataset"]:
        with no_collection(self._is_file_object), self._opened() as dataset:
            yield dataset

    @contextmanager
    def _opened(self) -> Iterator["h5py.Dataset"]:
        if self._handle:
            yield self._handle
            return
        with open_hdf5(self._same_file()) as root:
            with naming_damage(self.title, KeyError):
                if self._name not in root:
                    raise replaced(self.title)
                dataset = root[self._name]
            if self._raw_folder not in (None, _folder_of_raw_files(dataset)):
                del dataset  # HDF5 takes the folder from the first opening
                dataset = _with_raw_files_in(str(self._raw_folder), root, self._name)
            require_sources(root, self._place, [own for own in self._sources if own.corners is None], self.title)
            self._require_size(dataset.shape, self._least)
            if dataset.shape == self._least and self._sample not in (None, self._sample_of(dataset)):
                raise replaced(self.title)
            yield dataset

    @property
    def units(self) -> tuple[Lengths, ...]:
        if not self._contiguous or len(self.shape) != 2:
            return super().units
        return 1, min(self.shape[1], _SIEVES_IN_A_UNIT * _SIEVE_BYTES // self.dtype.itemsize)

    def fetches(self, chunks: Chunks) -> float:
        if not self._contiguous or len(self.shape) != 2:
            return super().fetches(chunks)
        least = min(self.shape[1], _SIEVE_BYTES // self.dtype.itemsize)
        return sum(max(width, least) for width in chunks[1]) / self.shape[1]

    def scan(self, index: Index) -> Iterator[Placed]:
        with ExitStack() as stack:
            with no_collection(self._is_file_object):
                dataset = stack.enter_context(self._opened())  # once, so that the table of its chunks is fetched once
            for box in boxes_within(index, self.units, base.SCAN_BYTES / self.entry_bytes):
                with no_collection(self._is_file_object):
                    block = self._read(dataset, box)
                yield Placed(box, block)
                del block  # or it would be held while the next is read

    def stored_bytes(self) -> int | None:
        with self._dataset() as dataset, naming_damage(self.title, RuntimeError):
            return None if dataset.is_virtual else dataset.id.get_storage_size()

    def unwritten(self) -> str | None:
        if self._fill is None or not (size := math.prod(self.shape)):
            return None
        if self._sources:
            mapped = sum(source.entries or size for source in self._sources)
            return base.absence(size - mapped, size, "entries", self.title, self._fill)
        total = 1 if self._contiguous else math.prod(cell_counts(self.shape, self.stored_chunks))
        if self._file and self._file.filesystem and total > _MOST_COUNTED_REMOTELY:
            return None
        with self._dataset() as dataset, naming_damage(self.title, RuntimeError):
            present = int(dataset.id.get_storage_size() > 0) if self._contiguous else dataset.id.get_num_chunks()
        return base.absence(total - present, total, "chunks", self.title, self._fill)


def is_in_file_object(node: "h5py.Dataset | h5py.Group") -> bool:
    """Whether h5py reads it through a file object of Python, as behind a URL."""
    return bool(node) and node.file.driver == "fileobj"


def _has_plugins(dataset: "h5py.Dataset") -> bool:
    layout = dataset.id.get_create_plist()
    return any(layout.get_filter(i)[0] >= _FIRST_PLUGIN for i in range(layout.get_nfilters()))


def _folder_of_raw_files(dataset: "h5py.Dataset") -> str | None:
    """Where HDF5 looks for the files of a dataset with external storage. By default that is the working folder."""
    if not dataset.external:
        return None
    return os.path.abspath(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()))


def _with_raw_files_in(folder: str, root: "h5py.File", name: str) -> "h5py.Dataset":
    h5py = require("h5py", "hdf5")
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(folder))
    return h5py.Dataset(h5py.h5d.open(root.id, name.encode(), access), readonly=True)


def _local_file(dataset: "h5py.Dataset") -> File | None:
    """The file in which workers find the dataset that this handle has open."""
    root = dataset.file
    if dataset.name is None or is_in_file_object(dataset):
        return None
    return File.held(root.filename, root.id.get_vfd_handle() if root.driver == "sec2" else None)


class H5NetCDFVariable(HDF5Dataset):
    """A variable is as long as its dimensions, and its dataset only as long as it was written."""

    def __init__(self, variable: Any) -> None:
        super().__init__(variable._h5ds)  # h5netcdf has no public way to its file
        self.shape = variable.shape

    def _read(self, dataset: "h5py.Dataset", index: Index) -> Array:
        block = super()._read(dataset, index)
        lacking = [(0, wanted - size) for wanted, size in zip(shape_of(index), block.shape, strict=True)]
        return block if block.shape == shape_of(index) else np.pad(block, lacking, constant_values=dataset.fillvalue)


def dataset_in(file: File, name: str) -> HDF5Dataset | None:
    """The dataset of a variable of a NetCDF 4 file. None without h5py, and for any other file."""
    if not file.filesystem and _is_netcdf_3(file.path):
        return None  # the traceback of h5py's error would keep the caller's files open until garbage is collected
    with suppress(ImportError, DamagedError, PermissionError), ExitStack() as stack:
        stack.enter_context(no_collection(bool(file.filesystem)))
        root = stack.enter_context(open_hdf5(file))
        with naming_damage(file.path, KeyError, RuntimeError):
            node = member(Node(root, file if file.filesystem else None), name, stack)
        if node is not None and not hasattr(node.value, "keys"):
            found = HDF5Dataset(*node)
            with suppress(ValueError):  # the library that reads it judges its attributes
                found.packing()
            return found
    return None


def _is_netcdf_3(path: str) -> bool:
    with open(path, "rb", buffering=0) as file:
        return file.read(4) in NETCDF_3_SIGNATURES


def warn_of_missing_files(stored: HDF5Dataset) -> None:
    """For a dataset of which only a part may be wanted."""
    try:
        stored.checked()
    except FileNotFoundError as error:
        warn(str(error))


def guarded_slice(read: Callable[[], Array], source: object, index: Any) -> Array:
    """read(), a step of the user's own graph that gives source[index], with the errors of our own reads."""
    if not is_instance(source, "h5py", "Dataset"):
        return read()
    dataset: Any = source
    if dataset.is_virtual and isinstance(index, tuple) and list(map(type, index)) == [slice] * dataset.ndim:
        box = (slice(*part.indices(size)[:2]) for part, size in zip(index, dataset.shape, strict=True))
        HDF5Dataset(dataset).checked(tuple(box))
    return decoded(read, f"{dataset.file.filename}{dataset.name}")
