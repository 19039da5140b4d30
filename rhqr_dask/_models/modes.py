"""Which modes the columns of an xarray of scores stand for.

Scores come without labels along "mode". With any, xarray would refuse to put two single modes into one Dataset, and a
slice would include its end. So the user's own labels decide, or else what Dask's graph shows of a selection.
"""

from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from .._inputs import MODE

if TYPE_CHECKING:
    from xarray import DataArray

# The chunks of each Dask array of scores that a result has given out, by its name. The modes are its last axis.
Given = dict[str, tuple[tuple[int, ...], ...]]

_SELECTING = ("getitem-", "transpose-")

ADVICE = f"Label the scores before you select from them, counting from 0: scores.assign_coords({MODE}=range({{}}))."


def with_modes(Y: "DataArray", k: int, given: Given) -> tuple["DataArray", list[int] | None]:
    """Y with a dimension of modes, and which of the k modes it has. None if only their order can tell."""
    selected = _selected(Y, given)
    if MODE not in Y.dims:
        if MODE not in Y.coords and selected is None:
            raise ValueError(
                f"Y has the dimensions {Y.dims}. Rename that of the components to {MODE!r}. If Y is a single one, say "
                f"which: Y.assign_coords({MODE}=2)."
            )
        Y = Y.expand_dims(MODE)
    labels = Y[MODE].to_numpy().tolist() if MODE in Y.coords else None
    if labels is None or (selected is not None and set(labels) != set(range(k))):
        return Y, selected
    if set(labels) <= set(range(k)):
        return Y, list(map(int, labels))
    if len(labels) == k and (isinstance(labels[0], str) or labels == sorted(labels)):
        return Y, None  # they are counted from 1, say
    raise ValueError(f"Y has the modes {labels[:20]}, but this result has 0 to {k - 1}. {ADVICE.format(k)}")


def _selected(Y: "DataArray", given: Given) -> list[int] | None:
    """The modes of Y, if it is still lazy and was only selected from `given` scores.

    The same selection is made from a stand-in for the scores, in which each entry is the number of its mode.
    """
    if not isinstance(Y.data, da.Array) or not Y.size:
        return None
    ends = {dim: slice(None, None, max(size - 1, 1)) for dim, size in Y.sizes.items() if dim != MODE}
    corners = Y.isel(ends).transpose(*ends, ...).data
    layers: dict[str, Any] = {}
    name = corners.name
    while name not in given:
        if not name.startswith(_SELECTING) or len(before := corners.dask.dependencies[name]) != 1:
            return None
        layers[name] = corners.dask.layers[name]
        (name,) = before
    chunks = given[name]
    numbers = da.broadcast_to(da.arange(sum(chunks[-1]), chunks=chunks[-1:]), tuple(map(sum, chunks)), chunks)
    stand_in = numbers.map_blocks(np.asarray, name=name, meta=np.empty(0, int))
    dependencies = {name: corners.dask.dependencies[name] for name in layers}
    graph = HighLevelGraph.merge(stand_in.dask, HighLevelGraph(layers, dependencies))
    found = da.Array(graph, corners.name, corners.chunks, int).compute(scheduler="sync")
    found = found.reshape(-1, Y.sizes.get(MODE, 1))
    return found[0].tolist() if (found == found[0]).all() else None  # or else the modes lie along another dimension
