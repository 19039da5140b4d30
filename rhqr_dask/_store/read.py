"""Opening a stored result, and finding what is damaged in it."""

from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
import zarr

from .._inputs import DamagedError, ZarrArray, as_array, chunked, in_threads
from .._kernels import Array
from .._reads import Ledger
from .._types import StorageOptions, StoreLike
from . import checksums, format
from .checksums import survey
from .format import LEDGER, WORK, Header, Stored, is_header_of, read_header
from .keys import StoreKeys
from .run_folder import LATE, RunFolder


class Damage(NamedTuple):
    keys: list[str]
    format_version: int


def load(array: da.Array) -> Array:
    """A small array, read by this process."""
    return np.asarray(array.compute(scheduler="synchronous"))


def _finished_header(keys: StoreKeys) -> Header:
    header = read_header(keys)
    if header is not None:
        header.check_version(keys.name)
    elif not (children := keys.children()):
        raise FileNotFoundError(f"There is nothing at {keys.name}. Give the path that to_zarr wrote to.")
    elif WORK not in children:
        raise ValueError(f"{keys.name} was not written by rhqr_dask. To factor a matrix there, call qr on it.")
    if header and RunFolder.has_failed(keys, header):
        raise ValueError(f"{keys.name} is unfinished, because it breaks a promise: {header.complaint}")
    if header is None or not header.complete:
        raise ValueError(
            f"{keys.name} is unfinished: its run was interrupted or is still going. To finish it, repeat the "
            "call with to_zarr(..., resume=True), or the command with --resume."
        )
    return header


def read(store: StoreLike, storage_options: StorageOptions) -> Stored:
    """Each chunk is checked as it is read. If the result is replaced while it is opened, the new one is opened."""
    keys = StoreKeys.open(store, storage_options)
    while True:
        header = _finished_header(keys)
        try:
            return open_result(keys, header)
        except DamagedError:
            if is_header_of(keys, header.run):
                raise


def open_result(keys: StoreKeys, header: Header) -> Stored:
    if keys.get(LATE) is not None:
        raise DamagedError(
            f"Another run wrote to {keys.name} after it had been replaced, so some chunks may belong to it. To "
            "check and mend them, repeat the call with resume=True (--resume)."
        )
    opened = {name: format.open_checked(keys, name, header) for name in header.members if name not in LEDGER}
    arrays = {name: _as_dask(keys, array, header) for name, array in opened.items()}
    metadata = {name: array.metadata for name, array in opened.items()}
    ledger = format.read_ledger(keys, header) if LEDGER[0] in header.members else Ledger.of([])
    return Stored(header, arrays, ledger, metadata)


def _as_dask(keys: StoreKeys, array: zarr.Array, header: Header) -> da.Array:
    """The arrays of a summary are read now, since the next summary deletes them. All others stay lazy."""
    if header.kind == "summary":
        return da.from_array(format.read_whole(array), -1, name=False)
    if array.path == header.long:
        return as_array(array, array.path, ndims=(array.ndim,))
    if array.size and keys.size(key := f"{array.path}/{checksums.chunk_names(array)[0]}") is None:
        raise checksums.missing(key, keys.name)
    return chunked(ZarrArray(array), [(size,) for size in array.shape])


def damaged(keys: StoreKeys, header: Header, *, deep: bool) -> Iterator[str]:
    """The keys that are not as they were written. Unless `deep`, the long array is judged by the sizes of chunks."""
    for name in header.members:
        try:
            array = format.open_array(keys, name, header.seals.get(name))
        except DamagedError:
            yield f"{name}/zarr.json"
            continue
        try:
            expected = format.read_entries(keys, array, header)
        except DamagedError:
            yield f"{name}/{format.TABLE}"
            expected = {}
        chunks = checksums.chunk_names(array)
        if deep or name != header.long:
            found = survey(keys, array, chunks, progress=name == header.long)
            sound = {chunk for chunk, entry in found.items() if not expected or entry == expected[chunk]}
        else:
            sizes = zip(chunks, in_threads(keys.size, [f"{name}/{chunk}" for chunk in chunks]), strict=True)
            sound = {chunk for chunk, size in sizes if size and (not expected or size == expected[chunk].size)}
        yield from (f"{name}/{chunk}" for chunk in chunks if chunk not in sound)


def is_finished_and_sound(keys: StoreKeys, header: Header) -> bool:
    return header.complete and keys.get(LATE) is None and not any(damaged(keys, header, deep=False))


def find_damage(store: StoreLike, storage_options: StorageOptions) -> Damage:
    """Read all of a finished result. If it is replaced meanwhile, the new one is read."""
    keys = StoreKeys.open(store, storage_options)
    while True:
        header = _finished_header(keys)
        found = list(damaged(keys, header, deep=True))
        if not found or is_header_of(keys, header.run):
            return Damage(found, header.format_version)
