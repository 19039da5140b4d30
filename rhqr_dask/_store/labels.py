"""The coordinates of an xarray in a store: numbers and times as arrays that xarray reads, the others in the header."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from .._extras import require
from .._inputs import Axes, with_dates
from .._types import Json
from .format import LEDGER, WORK, Member, Stored
from .read import load


def _plain(value: object) -> Json:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)) else str(value)


def storing_axes(axes: Axes, members: dict[str, Member]) -> dict[str, Json]:
    """Adds arrays to `members`, and returns what the header needs to find the Axes again."""
    xarray = require("xarray", "netcdf")
    arrays = []
    listed = {}
    for name, coord in axes.coords.items():
        if name in axes.dims and coord.to_index().nlevels > 1:  # its levels are coordinates too
            continue
        attributes = {str(key): _plain(value) for key, value in coord.attrs.items() if np.isscalar(value)}
        attributes.pop("bounds", None)
        variable = xarray.Variable(tuple(map(str, coord.dims)), coord.to_numpy(), attributes)
        variable = xarray.conventions.encode_cf_variable(variable) if variable.dtype.kind in "mMO" else variable
        free = re.fullmatch(r"\w[\w -]*", name := str(name)) and name not in (*members, *LEDGER, WORK, "scores")
        if free and variable.dtype.kind in "iuf":
            members[name] = Member(da.from_array(variable.to_numpy(), -1, name=False), variable.dims, variable.attrs)
            arrays.append(name)
        else:
            listed[name] = [variable.dims, [_plain(value) for value in variable.to_numpy().flat], variable.attrs]
    return {"dims": list(map(str, axes.dims)), "shape": axes.shape, "arrays": arrays, "listed": listed}


def stacked_levels(axes: Axes | None) -> dict[str, Json]:
    """For each dimension with a stacked index, the names of its levels."""
    indexes = {dim: axes.coords[dim].to_index() for dim in axes.dims if dim in axes.coords} if axes else {}
    return {str(dim): list(map(str, index.names)) for dim, index in indexes.items() if index.nlevels > 1}


def stored_axes(description: Mapping[str, Any], stored: Stored) -> Axes:
    xarray = require("xarray", "netcdf")
    sizes = dict(zip(description["dims"], description["shape"], strict=True))
    coords = {
        name: (dims, np.reshape(values, [sizes[dim] for dim in dims]), attributes)
        for name, (dims, values, attributes) in description["listed"].items()
    }
    for name in description["arrays"]:
        metadata = stored.metadata[name]
        coords[name] = (metadata.dimension_names, load(stored.arrays[name]), metadata.attributes)
    dataset = with_dates(functools.partial(xarray.decode_cf, xarray.Dataset(coords=coords)))
    stacked: Any = stored.header.options.get("stacked", {})
    dataset = dataset.set_index({dim: levels for dim, levels in stacked.items() if dim in sizes})
    return Axes(tuple(sizes), tuple(sizes.values()), dataset.coords)
