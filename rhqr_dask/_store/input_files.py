"""Which files a lazy array reads: to keep the output off them, and to recognize them on resuming."""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from dask.task_spec import DataNode
from dask.utils import key_split
from distributed import Future
from zarr.storage import ZipStore

from .._inputs import Input, input_of
from .._inputs.paths import location
from .._inputs.zarr_array import ZarrArray
from .keys import StoreKeys


class InputFiles(cloudpickle.Pickler):
    """Pickling a graph is the one way to visit all it refers to, inside closures and xarray's wrappers too."""

    def __init__(self, array: da.Array) -> None:
        super().__init__(io.BytesIO())
        self.name = None if input_of(array) else array.name
        self.files: dict[str, tuple[Any, str]] = {}  # by a description of what is read there
        self.stores: list[Any] = []
        self.strings: set[str] = set()
        self._unstamped = False
        for key, node in array.__dask_graph__().items():
            # A persisted chunk keeps its name when its source changes. from_array names by the contents.
            value = node.value if isinstance(node, DataNode) else node
            in_memory = isinstance(value, np.ndarray | Future) or scipy.sparse.issparse(value)
            self._unstamped |= in_memory and key_split(key) != "array"
            # The threaded scheduler runs tasks that cannot be pickled.
            with contextlib.suppress(Exception):
                self.dump(node)

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, str | os.PathLike):
            self.strings.add(os.fsdecode(value).removeprefix("file://"))
        elif isinstance(value, zarr.Array):
            self.stores.append(value.store)
            if place := location(value.store):
                path = f"{place[1]}/{value.path}".rstrip("/")
                self.files[path] = place[0], path
            else:
                self._unstamped = True
                if isinstance(value.store, ZipStore):
                    self.strings.add(os.fspath(value.store.path))
        elif isinstance(value, Input) and not isinstance(value, ZarrArray) and (files := value.files()):
            self.files[files.view] = files.filesystem, files.path
        elif isinstance(value, np.memmap) and value.filename:
            self.strings.add(os.fspath(value.filename))
        elif not isinstance(value, np.ndarray | Future):
            return None
        return "seen"

    def identity(self) -> dict[str, str | None]:
        """Equal identities mean the same source, if `files` is not None."""
        digest = hashlib.sha256()
        for description, (filesystem, path) in sorted(self.files.items()):
            filesystem.invalidate_cache()
            listing = filesystem.find(path, detail=True).items()
            stamps = sorted((name, info["size"], str(info.get("mtime") or info.get("ETag"))) for name, info in listing)
            digest.update(repr((description, stamps)).encode())
        name = self.name and hashlib.sha256(self.name.encode()).hexdigest()
        others = (text for text in self.strings if "://" in text or os.path.isfile(text))
        stamped = self.files and not self._unstamped and not any(others)
        return {"graph": name, "files": digest.hexdigest() if stamped else None}

    def refuse_overlap(self, output: StoreKeys) -> None:
        clash = any(store is output.store for store in self.stores)
        if place := location(output.store):
            filesystem, root = place
            paths = [path for other, path in self.files.values() if other.protocol == filesystem.protocol]
            clash |= any(_inside(path, root) or _inside(root, path) for path in paths)
            if "file" in filesystem.protocol:
                clash |= any(self._names(os.path.realpath(text), root) for text in self.strings if os.path.exists(text))
        if clash:
            raise ValueError(
                f"The output {output.name} overlaps the input, which is never written to. "
                "Choose a path that is neither the input, nor inside it, nor a folder above it."
            )

    def _names(self, path: str, root: str) -> bool:
        """Whether a task that is given `path` may read under `root`: there, or in a member that it is also given."""
        return _inside(path, root) or (_inside(root, path) and os.path.relpath(root, path) in self.strings)


def _inside(path: str, folder: str) -> bool:
    return (path.replace(os.sep, "/") + "/").startswith(folder.replace(os.sep, "/").rstrip("/") + "/")
