"""HDF5 files, and the other files that their links and virtual datasets name.

HDF5 reads a source that it cannot open as fill values. Behind a URL it takes every other file for the first one.
"""

import atexit
import importlib.util
import os
import posixpath
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ..._extras import require
from ..base import DamagedError
from ..boxes import Index
from ..ranged import RangedFile, naming_damage
from .handles import File, being_written

if TYPE_CHECKING:
    import h5py

T = TypeVar("T")

# HDF5's own limit on a chain of links.
_MOST_LINKS = 16

_LACKS_FILTER = re.compile(r"plugin|is not registered|can't open directory|undefined filter")


@contextmanager
def open_hdf5(file: File) -> Iterator["h5py.File"]:
    h5py = require("h5py", "hdf5")
    remote = file.version and RangedFile(file.filesystem, file.path, file.version.size)
    with remote or nullcontext(file.path) as source:
        with naming_damage(file.path):
            try:
                root = _opened_despite_locks(h5py, source)
            except OSError as error:
                raise being_written(file.path) if "already open for write" in str(error) else error from None
        with root:
            yield root


@atexit.register
def _close_remote_files() -> None:
    """Those that xarray holds for us. HDF5 would close them when Python is gone, and crash as it calls a RangedFile."""
    if h5py := sys.modules.get("h5py"):
        for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
            if file.valid and file.name.startswith(f"<{RangedFile.__module__}.".encode()):
                h5py.File(file).close()


def _opened_despite_locks(h5py: Any, source: object) -> "h5py.File":
    """The user's process may have it open for writing, or without locks."""
    try:
        return h5py.File(source, "r")
    except OSError as error:
        if not isinstance(error, BlockingIOError) and "locking flag" not in str(error):
            raise
    return h5py.File(source, "r", locking=False)


def decoded(read: Callable[[], T], title: str) -> T:
    """read(), which decodes chunks of HDF5 or NetCDF. The filters of hdf5plugin are loaded when one is first missed."""
    for is_last in (False, True):
        try:
            with naming_damage(title):
                return read()
        except RuntimeError as error:
            if not str(error).startswith("NetCDF: "):
                raise
            failure = DamagedError(f"{title} is damaged ({error}). Write it again.")
        except DamagedError as error:
            failure = error
        if not _LACKS_FILTER.search(str(failure).replace(title, "")):
            raise failure
        if is_last or not importlib.util.find_spec("hdf5plugin"):
            break
        importlib.import_module("hdf5plugin")
    raise ImportError(
        f"{title} is compressed with a filter that HDF5 lacks here. The common ones come with hdf5plugin. Install it, "
        "here and on the workers: pip install hdf5plugin. For any other, or for netCDF4, set HDF5_PLUGIN_PATH."
    )


class Node(NamedTuple):
    """A dataset or group. `file` is the remote file that holds it; a local one is known from the node."""

    value: Any
    file: File | None = None


def member(group: Node, name: str, stack: ExitStack, links: int = 0) -> Node | None:
    """The node with this path, or None if there is none. The `stack` keeps the files open that links lead to."""
    h5py = require("h5py", "hdf5")
    node = Node(group.value.file["/"], group.file) if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        if not isinstance(node.value, h5py.Group):
            return None
        link = None if part == "." else node.value.get(part, getlink=True)
        if link is None and part != ".":
            return None
        if link is None or isinstance(link, h5py.HardLink):
            with naming_damage(node.file.path if node.file else node.value.file.filename, KeyError):
                node = Node(node.value[part], node.file)
        elif (found := _behind(node, part, link, stack, links)) is not None:
            node = found
        else:
            target = f"{link.path} in {link.filename}" if hasattr(link, "filename") else link.path
            raise FileNotFoundError(f"{part} is a link to {target}, which is not there. Restore it, or name another.")
    return node


def _behind(group: Node, name: str, link: Any, stack: ExitStack, links: int) -> Node | None:
    if links >= _MOST_LINKS:
        return None
    if group.file is None:
        with suppress(KeyError, RuntimeError):  # the latter for links in a circle
            return Node(group.value[name])
        return None
    if not hasattr(link, "filename"):
        return member(group, link.path, stack, links + 1)
    # As for local files, the name counts from the folder of the first. One that is absolute was so for the writer.
    folder = posixpath.dirname(group.file.path.partition("?")[0])
    steps = posixpath.normpath(posixpath.basename(link.filename) if link.filename[0] == "/" else link.filename)
    while steps.startswith("../"):
        folder, steps = posixpath.dirname(folder), steps[3:]
    try:
        file = File.at(group.file.filesystem, f"{folder}/{steps}")
    except FileNotFoundError:
        return None
    return member(Node(stack.enter_context(open_hdf5(file)), file), link.path, stack, links + 1)


class Source(NamedTuple):
    """A dataset that a part of a virtual one is mapped to."""

    file: str  # "." for the same file
    name: str
    corners: tuple[tuple[int, ...], tuple[int, ...]] | None  # the first and last entry of the part, if it has an end
    entries: int

    def meets(self, index: Index) -> bool:
        if self.corners is None:
            return True
        axes = zip(index, *self.corners, strict=True)
        return all(part.start <= last and first < part.stop for part, first, last in axes)


def sources_of(dataset: "h5py.Dataset") -> list[Source]:
    """Empty unless the dataset is virtual."""
    layout = dataset.id.get_create_plist()
    found = []
    for i in range(layout.get_virtual_count() if dataset.is_virtual else 0):
        space = layout.get_virtual_vspace(i)
        try:
            corners, entries = space.get_select_bounds(), space.get_select_npoints()
        except (RuntimeError, ValueError):  # the part grows with its source
            corners, entries = None, 0
        found.append(Source(layout.get_virtual_filename(i), layout.get_virtual_dsetname(i), corners, entries))
    return found


def lies_elsewhere(dataset: "h5py.Dataset", depth: int = 0) -> bool:
    """Whether any of its values are in other files. This opens none."""
    if dataset.external or depth > _MOST_LINKS:
        return True
    h5py = require("h5py", "hdf5")
    for source in sources_of(dataset):
        parts = list(filter(None, source.name.split("/")))
        links = (dataset.file.get("/".join(parts[: i + 1]), getlink=True) for i in range(len(parts)))
        if source.file != "." or any(isinstance(link, h5py.ExternalLink) for link in links):
            return True
        if source.name in dataset.file and lies_elsewhere(dataset.file[source.name], depth + 1):
            return True
    return False


def require_sources(root: "h5py.File", path: str, sources: list[Source], title: str, depth: int = 0) -> None:
    """Raise unless HDF5 can open these sources of a dataset in the file `root`, which is at `path`."""
    h5py = require("h5py", "hdf5")
    for file, name in dict.fromkeys((source.file, source.name) for source in sources):
        if "%b" in (file + name).replace("%%", "") or depth > _MOST_LINKS:  # a pattern, which ends where its files do
            continue
        file, name = file.replace("%%", "%"), name.replace("%%", "%")
        found = path if file == "." else _source_path(file, os.path.dirname(path))
        with nullcontext(root) if file == "." else _open_source(found, title) as own:
            dataset = own and own.get(name)
            if not isinstance(dataset, h5py.Dataset):
                raise FileNotFoundError(
                    f"{title} is a virtual dataset, and its source {name} in {found or file} is not there, so HDF5 "
                    f"would give fill values. Put it back, or put its file beside {os.path.basename(path)}."
                )
            require_sources(own, str(found), sources_of(dataset), title, depth + 1)


def _source_path(name: str, folder: str) -> str | None:
    """The first file in the places where HDF5 looks for a source."""
    relative = os.path.basename(name) if os.path.isabs(name) else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    folders = [*filter(None, prefixes), folder, os.getcwd(), os.path.realpath(folder)]
    places = [name] * os.path.isabs(name) + [os.path.join(own, relative) for own in folders]
    return next(filter(os.path.isfile, places), None)


@contextmanager
def _open_source(path: str | None, title: str) -> Iterator["h5py.File | None"]:
    try:
        with naming_damage(str(path)):
            file = path and require("h5py", "hdf5").File(path, "r")
    except BlockingIOError:
        raise being_written(f"{path}, a source of {title},") from None
    with file or nullcontext() as opened:
        yield opened
