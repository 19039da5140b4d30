"""The stored array behind an object that a user's Dask graph slices, or behind an xarray variable."""

import zarr

from .._extras import is_instance
from .base import Input
from .formats.hdf5 import HDF5Dataset
from .scan import Scan
from .zarr.array import ZarrArray


def stored_behind(source: object) -> Input | None:
    """None unless `source` is all of one stored array. xarray wraps a Zarr array in several layers."""
    if is_instance(source, "h5py", "Dataset"):
        return HDF5Dataset(source) if source else None
    if isinstance(source, zarr.Array):
        return ZarrArray(source)
    if not type(source).__module__.startswith("xarray."):
        return None
    arrays = [array for array in Scan([source]).arrays.values() if array.shape == getattr(source, "shape", None)]
    return ZarrArray(arrays[0]) if len(arrays) == 1 else None
