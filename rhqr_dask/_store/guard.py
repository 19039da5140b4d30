"""Keeping the output off the input."""

import os
from collections.abc import Sequence

import dask.array as da
from fsspec import AbstractFileSystem

from .._inputs.listing import CHUNK_KEY, local_paths
from .._inputs.paths import Location, location
from .._inputs.retry import retried
from .._inputs.scan import Scan
from .._inputs.zarr.array import ZarrArray
from .._zarr_internals import get, unwrapped
from .keys import StoreKeys


def _inside(path: str, folder: str) -> bool:
    return (path.replace(os.sep, "/") + "/").startswith(folder.replace(os.sep, "/").rstrip("/") + "/")


def _comparable(one: Location | None, other: Location | None) -> bool:
    """Whether the same data would have the same path in both."""
    if one is None or other is None or type(one.filesystem) is not type(other.filesystem):
        return False
    return one.is_local or bool({"s3", "gs", "abfs", "memory"} & {*_protocols(one.filesystem)})


def _protocols(filesystem: AbstractFileSystem) -> tuple[str, ...]:
    return (filesystem.protocol,) if isinstance(filesystem.protocol, str) else tuple(filesystem.protocol)


def _with_links(path: str) -> list[str]:
    """A local path, and all that the links under it lead to."""
    found = set()
    waiting = [os.path.realpath(path)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += [os.path.realpath(link) for link in local_paths(path) if os.path.islink(link)]
    return list(found)


class Guard:
    """Knows what the graphs of the sources read, and refuses an output that would change any of that."""

    def __init__(self, sources: Sequence[da.Array], output: StoreKeys) -> None:
        self._scan = Scan.of_graphs(sources)
        self._output = output
        self._place = location(output.store)

    def _overlap(self) -> ValueError:
        return ValueError(
            f"The output {self._output.name} overlaps the input, which is never written to. "
            "Choose a path that is neither the input, nor inside it, nor a folder above it."
        )

    def refuse_overlap(self) -> None:
        """Refuse what paths show to overlap. Paths cannot show the opposite, since data has many names."""
        scan = self._scan
        if any(unwrapped(array.store) is unwrapped(self._output.store) for array in scan.arrays.values()):
            raise self._overlap()
        if (place := self._place) is None:
            return
        paths = []
        for files in (value.files() for value in [*scan.inputs, *map(ZarrArray, scan.arrays.values())]):
            if files and _protocols(files.filesystem) == _protocols(place.filesystem):
                paths += _with_links(files.path) if place.is_local else [files.path]
        if any(_inside(path, place.path) or _inside(place.path, path) for path in paths):
            raise self._overlap()
        # A task that is given a folder above the output reads the output only if it is given the rest of the path too.
        for path in (os.path.realpath(text) for text in scan.strings if place.is_local and os.path.exists(text)):
            leads_in = _inside(place.path, path) and os.path.relpath(place.path, path) in scan.strings
            if leads_in or _inside(path, place.path):
                raise self._overlap()

    def require_apart(self, member: str, *, ours: bool) -> None:
        """Refuse to replace an array of the output that may be the input. The member "" is the output itself."""
        scan = self._scan
        output = self._output
        strangers = [array for array in scan.arrays.values() if not _comparable(location(array.store), self._place)]
        prefix = f"{member}/".lstrip("/")
        names = [key.removeprefix(prefix) for key in output.below(member)] if strangers else []
        chunks = sorted(filter(CHUNK_KEY.fullmatch, names))
        for name in {*chunks[:1], *chunks[-1:]}:
            stored = output.get(prefix + name)
            for array in strangers:
                data = retried(get, array.store, f"{array.path}/{name}".lstrip("/"))
                if data is not None and data.tobytes() == stored:
                    raise self._overlap()
        if not ours and (scan.opaque or any("://" in text for text in scan.strings)):
            raise FileExistsError(
                f"{output.name}/{member}".rstrip("/") + " is an array that rhqr_dask did not write, and the tasks "
                "that load the input may read it. Choose another path, or delete that array yourself."
            )
