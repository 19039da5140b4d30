"""Groups of Zarr and HDF5: a sparse matrix, or a mistake that lists the matrices inside."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import zarr

from ..base import Input
from ..zarr.array import zarr_input
from .hdf5 import HDF5Dataset
from .packed import packing, unpacked, zarr_packing
from .sparse_groups import SparseGroup, sparse_format


def from_zarr(node: Any, label: str) -> Input:
    if isinstance(node, zarr.Array):
        return unpacked(zarr_input(node), zarr_packing(node))
    return from_group(node, label, zarr_input)


def from_hdf5(node: Any, label: str, path: str | None = None, filesystem: Any = None) -> Input:
    if hasattr(node, "shape"):
        return unpacked(HDF5Dataset(node, path, filesystem), packing(node.attrs))
    return from_group(node, label, lambda dataset: HDF5Dataset(dataset, path, filesystem))


def from_group(group: Any, label: str, as_input: Callable[[Any], Input] | None) -> Input:
    if as_input and sparse_format(group):
        return SparseGroup(group, as_input)
    kind = "a Zarr" if isinstance(group, zarr.Group) else "an HDF5"
    if not (shapes := dict(_arrays_in(group, "", 8))):
        raise ValueError(f"{label} is {kind} group without arrays. Pass an array.")
    names = sorted(shapes)
    best = max(names, key=lambda name: (name == "X", len(shapes[name]) > 1, math.prod(shapes[name])))
    raise ValueError(
        f"{label} is {kind} group, not an array. Pass one of its arrays ({', '.join(names[:30])}), "
        f"for example by adding /{best} to the path or [{best!r}] to the group."
    )


def _arrays_in(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Links can lead in a circle, hence the `depth`."""
    node: Any
    for name, node in group.members() if isinstance(group, zarr.Group) else group.items():
        if hasattr(node, "shape"):
            yield prefix + name, node.shape or ()
        elif hasattr(node, "keys") and sparse_format(node):
            yield prefix + name, tuple(node.attrs.get("shape", ()))
        elif hasattr(node, "keys") and depth:
            yield from _arrays_in(node, f"{prefix}{name}/", depth - 1)
