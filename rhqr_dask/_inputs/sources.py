"""What is wrong with the stored arrays that a user's Dask graph slices, as far as it can be seen at the call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import zarr

from .._dask_internals import sliced_in
from .._extras import is_instance
from .._warnings import warn
from .formats.hdf5 import H5NetCDFVariable, HDF5Dataset, warn_of_missing_files
from .formats.packed import Packing, zarr_packing
from .scan import Scan
from .zarr.array import refuse_open_zip


def check_sources(array: da.Array) -> None:
    for source in {id(sliced.source): sliced.source for sliced in sliced_in(array)}.values():
        if isinstance(source, zarr.Array) or type(source).__module__.startswith("xarray."):
            for stored in Scan([source]).arrays.values():
                refuse_open_zip(stored)
        if isinstance(source, zarr.Array):
            _warn_of_raw_numbers(partial(zarr_packing, source), array)
        elif dataset := _hdf5_dataset(source):
            warn_of_missing_files(dataset)
            _warn_of_raw_numbers(dataset.packing, array)


def _warn_of_raw_numbers(find: Callable[[], Packing | None], array: da.Array) -> None:
    try:
        packing = find()
    except ValueError as error:  # the user's own steps may know better
        warn(f"{error} Or else apply it yourself, since Dask's from_zarr and from_array give the raw numbers.")
        return
    if packing and packing.changes and not _is_applied(packing, array):
        default = {"_FillValue": "NetCDF's default fill value"} if packing.by_default else {}
        stated = (default.get(name, name) for name in packing.changes)
        warn(
            f"{packing.name} has {' and '.join(stated)}, which Dask's from_zarr and from_array ignore, so its raw "
            f"numbers are used. To have them decoded, pass its path, or {packing.applied_to('array')}."
        )


def is_h5netcdf(value: Any) -> bool:
    return is_instance(value, "h5netcdf.core", "BaseVariable") and is_instance(value._h5ds, "h5py", "Dataset")


def _hdf5_dataset(source: Any) -> HDF5Dataset | None:
    if is_h5netcdf(source):
        return H5NetCDFVariable(source)
    return HDF5Dataset(source) if is_instance(source, "h5py", "Dataset") and source else None


def _is_applied(packing: Packing, array: da.Array) -> bool:
    """Whether the user's own steps seem to decode it: they have its factors and marks, and mask or convert."""
    steps = [layer for name, layer in array.dask.layers.items() if not name.startswith("original-")]
    marks = {mark.item() for mark in packing.marks}
    factors = {packing.scale, packing.offset} - {None, 0, 1}
    masks = any(name.startswith(("masked_", "where", "isin")) for name in array.dask.layers)
    converts = any(name.startswith(("astype", "view")) for name in array.dask.layers)
    has_numbers = factors | marks <= Scan(steps).numbers
    return has_numbers and (masks or not marks) and (converts or "_Unsigned" not in packing.changes)
