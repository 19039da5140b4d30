"""Saving the result of each finished reduction, and loading it in place of its task.

A checkpoint is a .npz file: the arrays, and a JSON outline of the tuples around them. Nothing is unpickled.
An array of uint64 is the table of a Ledger. A tuple whose type has no name here comes back as a list.
"""

import io
import json
import zipfile
from typing import Any

import numpy as np

from .._core import Compact, Guess, Projection, RowMap, Solution, Sums
from .._inputs import DamagedError
from .._kernels import RightFactor
from .._methods.block_tasks import Panel, Sketched, Update
from .._methods.leading import Leading
from .._methods.reconstruct import Factored, Reflected
from .._methods.tree import Merged
from .._methods.tsqr import Share, Triangle
from .._reads import BadEntry, Ledger, Parked, Subtotal
from .._sketch import Part

# Raise this when the steps of a method, or the values they save, change. Older checkpoints are then ignored.
VERSION = 2

# The names that checkpoints use. They stay as they are when a class is renamed.
_TYPES: dict[str, type] = {
    "BadEntry": BadEntry,
    "Basis": RowMap,
    "Compact": Compact,
    "Factored": Factored,
    "Merged": Merged,
    "Part": Part,
    "Panel": Panel,
    "Parked": Parked,
    "Leading": Leading,
    "Reflected": Reflected,
    "RightFactor": RightFactor,
    "Guess": Guess,
    "Projection": Projection,
    "Solution": Solution,
    "Sums": Sums,
    "Share": Share,
    "Triangle": Triangle,
    "Sketched": Sketched,
    "Tally": Subtotal,
    "Update": Update,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def encode(value: object) -> memoryview:
    arrays: dict[str, Any] = {}

    def outline(value: object) -> object:
        if isinstance(value, np.ndarray | Ledger):
            arrays[name := f"a{len(arrays)}"] = np.asarray(value)
            return {"array": name}
        if isinstance(value, tuple | list):
            return {"type": _NAMES.get(type(value), "list"), "items": [outline(part) for part in value]}
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps(outline(value))
    file = io.BytesIO()
    np.savez(file, outline=np.array(text), **arrays)
    return file.getbuffer()


def decode(data: bytes) -> Any:
    def build(node: object) -> object:
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = arrays[node["array"]]
            return Ledger(array) if array.dtype == np.uint64 else array
        items = [build(part) for part in node["items"]]
        # Only checkpoints of version 1 have the type "tuple".
        return items if node["type"] in ("list", "tuple") else _TYPES[node["type"]](*items)

    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return build(json.loads(str(arrays["outline"])))
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise DamagedError(f"A checkpoint is damaged ({error}). Start again with overwrite, without resume.") from None
