"""What is wrong with the stored arrays that a user's Dask graph slices, as far as it can be seen at the call."""

from typing import Any

import dask.array as da
import zarr

from .._dask_internals import sliced_in
from .._extras import is_instance
from .._warnings import warn
from .formats.hdf5 import H5NetCDFVariable, HDF5Dataset
from .formats.packed import Packing, zarr_packing
from .scan import Scan
from .zarr.array import refuse_open_zip


def check_sources(array: da.Array) -> None:
    for source in {id(sliced.source): sliced.source for sliced in sliced_in(array)}.values():
        if isinstance(source, zarr.Array) or type(source).__module__.startswith("xarray."):
            for stored in Scan([source]).arrays.values():
                refuse_open_zip(stored)
        if (packing := _packing(source)) and packing.changes and not _is_applied(packing, array):
            warn(
                f"{packing.name} has {' and '.join(packing.changes)}, which Dask's from_zarr and from_array ignore, so "
                f"its raw numbers are used. To have them decoded, pass its path, or {packing.applied_to('array')}."
            )


def is_h5netcdf(value: Any) -> bool:
    return is_instance(value, "h5netcdf.core", "BaseVariable") and is_instance(value._h5ds, "h5py", "Dataset")


def _packing(source: Any) -> Packing | None:
    if isinstance(source, zarr.Array):
        return zarr_packing(source)
    if is_h5netcdf(source):
        return H5NetCDFVariable(source).packing()
    return HDF5Dataset(source).packing() if is_instance(source, "h5py", "Dataset") and source else None


def _is_applied(packing: Packing, array: da.Array) -> bool:
    """Whether the user's own steps seem to decode it: they have its factors, and mask something if it has marks."""
    steps = [layer for name, layer in array.dask.layers.items() if not name.startswith("original-")]
    numbers = Scan(steps).numbers
    factors = {packing.scale, packing.offset} - {None, 0, 1}
    masks = any(name.startswith(("masked_", "where", "isin")) for name in array.dask.layers)
    converts = any(name.startswith(("astype", "view")) for name in array.dask.layers)
    return factors <= numbers and (masks or not packing.marks) and (converts or "_Unsigned" not in packing.changes)
