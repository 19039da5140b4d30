"""Opening a stored result, and finding what is damaged in it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._inputs import as_array
from .._inputs.chunking import chunked
from .._inputs.zarr.array import ZarrArray
from .._kernels.arrays import Array
from . import checksums, format
from .checksums import DamagedError, Entries
from .format import LATE, LEDGER, WORK
from .keys import StoreKeys, side_by_side
from .survey import survey


class Stored(NamedTuple):
    kind: str
    arrays: dict[str, da.Array]
    ledger: Array
    options: Mapping[str, Any]
    metadata: dict[str, Any]
    """Zarr's, for each array."""


def load(array: da.Array) -> Array:
    """A small array, read by this process."""
    return np.asarray(array.compute(scheduler="synchronous"))


def _finished_header(keys: StoreKeys) -> dict[str, Any]:
    found = format.header(keys)
    if found is not None:
        format.check_version(found, keys.name)
    elif not (children := keys.children()):
        raise FileNotFoundError(f"There is nothing at {keys.name}. Give the path that to_zarr wrote to.")
    elif WORK not in children:
        raise ValueError(f"{keys.name} was not written by rhqr_dask. To factor a matrix there, call qr on it.")
    if found is None or not found["complete"]:
        raise ValueError(
            f"{keys.name} is unfinished: its run was interrupted or is still going. To finish it, repeat the "
            "call with to_zarr(..., resume=True), or the command with --resume."
        )
    return found


def read(store: Any, storage_options: Mapping[str, Any] | None) -> Stored:
    """The arrays are lazy, and check each chunk as it is read."""
    keys = StoreKeys.open(store, storage_options)
    found = _finished_header(keys)
    if keys.get(LATE) is not None:
        raise DamagedError(
            f"Another run wrote to {keys.name} after it had been replaced, so some chunks may belong to it. To "
            "check and mend them, repeat the call with resume=True (--resume)."
        )
    arrays, metadata = {}, {}
    for name in (name for name in found["members"] if name not in LEDGER):
        array = format.open_checked(keys, name, found)
        metadata[name] = array.metadata
        if name == found["long"]:
            arrays[name] = as_array(array, name, ndims=(array.ndim,))
        else:
            arrays[name] = chunked(ZarrArray(array), [(size,) for size in array.shape])
            if array.size and keys.size(key := f"{name}/{checksums.chunk_names(array)[0]}") is None:
                raise checksums.missing(key, keys.name)
    ledger = format.read_ledger(keys, found) if LEDGER[0] in found["members"] else np.zeros((0, 3), np.uint64)
    return Stored(found["kind"], arrays, ledger, found["options"], metadata)


def expected_entries(keys: StoreKeys, array: Any, found: Mapping[str, Any]) -> Entries | None:
    table = format.read_table(keys, array, found)
    if table is None:
        return None
    rows = table.reshape(-1, 2).tolist()
    return {name: (size, value) for name, (size, value) in zip(checksums.chunk_names(array), rows, strict=True)}


def damaged(keys: StoreKeys, found: Mapping[str, Any], *, deep: bool, progress: bool = False) -> list[str]:
    """The keys that are not as they were written. Unless `deep`, long arrays are judged by the sizes of chunks."""
    bad = []
    for name in found["members"]:
        try:
            array = format.open_array(keys, name)
        except DamagedError:
            bad.append(f"{name}/zarr.json")
            continue
        if "seals" in found and list(array.shape) != found["seals"][name]["shape"]:
            bad.append(f"{name}/zarr.json")
            continue
        try:
            expected = expected_entries(keys, array, found)
        except DamagedError:
            bad.append(f"{name}/{format.TABLE}")
            expected = None
        names, long = checksums.chunk_names(array), name == found["long"]
        if deep or not long:
            sound = survey(keys, array, names, progress=progress and long)
            passed = [chunk in sound and (expected is None or sound[chunk] == expected[chunk]) for chunk in names]
        else:
            sizes = side_by_side(keys.size, [f"{name}/{chunk}" for chunk in names])
            passed = [
                bool(size) and (expected is None or size == expected[c][0])
                for c, size in zip(names, sizes, strict=True)
            ]
        bad += [f"{name}/{chunk}" for chunk in np.array(names, object)[~np.array(passed, bool)]]
    return bad


def find_damage(store: Any, storage_options: Mapping[str, Any] | None) -> tuple[list[str], int]:
    """The damaged keys of a finished store, from one read of it, and its format version."""
    keys = StoreKeys.open(store, storage_options)
    found = _finished_header(keys)
    return damaged(keys, found, deep=True, progress=True), found["format_version"]
