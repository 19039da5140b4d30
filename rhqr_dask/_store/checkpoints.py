"""Saving the result of each finished reduction, and loading it in place of its task.

A checkpoint is a .npz file: the arrays, and a JSON outline of the tuples around them. Nothing is unpickled.
"""

from __future__ import annotations

import io
import json
import zipfile
from typing import Any

import numpy as np

from .._chunked.block_tasks import QPanel, Sketched, Update
from .._chunked.chunk import BadEntry
from .._chunked.reconstruct import Factored, Reflected
from .._chunked.source import Tally
from .._chunked.tsqr import Merged
from .._kernels.factors import RightFactor
from .._sketch import Part
from ..dense._floor import Basis
from ..dense._small import Compact

# Raise this when the steps of a method, or the values they save, change. Older checkpoints are then ignored.
VERSION = 1

_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        BadEntry,
        Basis,
        Compact,
        Factored,
        Merged,
        Part,
        QPanel,
        Reflected,
        RightFactor,
        Sketched,
        Tally,
        Update,
    )
}


def encode(value: Any) -> bytes:
    arrays: dict[str, Any] = {}

    def outline(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"a{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, tuple | list):
            return {"type": type(value).__name__, "items": [outline(part) for part in value]}
        return value

    text, file = json.dumps(outline(value)), io.BytesIO()
    np.savez(file, outline=np.array(text), **arrays)
    return file.getvalue()


def decode(data: bytes) -> Any:
    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return arrays[node["array"]]
        items = [build(part) for part in node["items"]]
        return items if node["type"] in ("list", "tuple") else _TYPES[node["type"]](*items)

    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return build(json.loads(str(arrays["outline"])))
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"A checkpoint is damaged ({error}). Start again with overwrite, without resume.") from None
