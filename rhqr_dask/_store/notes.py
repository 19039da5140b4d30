"""What a verified run has measured so far: a note for each group of row chunks, in the run's folder.

A note is put before any of its rows of the long array can be written, and a task that is repeated puts the same
note again. So wherever a kill comes, each row that the run has written is in exactly one note.
"""

import re
import zlib
from dataclasses import dataclass
from typing import Any

from dask.task_spec import TaskRef

from .._reads import Graph
from . import checkpoints
from .run_folder import NOTES, RunFolder


@dataclass(frozen=True)
class Notes:
    folder: RunFolder

    def put(self, group: range, value: object) -> None:
        data = bytes(checkpoints.encode(value))
        self.folder.check_current()
        self.folder.put(_name(group), data + _checksum(group, data))

    def get(self, group: range) -> Any:
        """None if the note is gone or damaged."""
        self.folder.check_current()
        stored = self.folder.get_if_there(_name(group)) or b""
        data = stored[:-4]
        return checkpoints.decode(data) if stored[-4:] == _checksum(group, data) else None

    def groups(self) -> list[range]:
        """The groups that have a note, in order. Two releases may group differently, so overlaps are left out."""
        names = (re.fullmatch(r"([0-9]+)-([0-9]+)", name) for name in self.folder.names(NOTES))
        groups: list[range] = []
        for first, last in sorted((int(name[1]), int(name[2])) for name in names if name):
            if (groups[-1].stop if groups else 0) <= first <= last:
                groups.append(range(first, last + 1))
        return groups


def _name(group: range) -> str:
    return f"{NOTES}/{group[0]}-{group[-1]}"


def _checksum(group: range, data: bytes) -> bytes:
    """It covers the name too, so that the note of other rows does not pass."""
    return zlib.crc32(data, zlib.crc32(_name(group).encode())).to_bytes(4, "little")


def open_notes(graph: Graph) -> TaskRef:
    """Stands for the Notes of the run, which does not exist yet. `use_notes` fills them in."""
    return graph.constant(NOTES, None)


def use_notes(graph: Graph, folder: RunFolder) -> None:
    if graph.name(NOTES) in graph.tasks:
        graph.constant(NOTES, Notes(folder))
