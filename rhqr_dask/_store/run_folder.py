"""The folder of an unfinished run: its description, checkpoints, scratch, notes and list of finished chunks."""

import json
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.storage import LocalStore

from .._inputs import in_threads, retried
from .._kernels import Array
from .._reads.scratch import read_file
from . import checkpoints, format
from .checksums import Entries, TableEntry
from .format import WORK, Header, is_header_of
from .keys import StoreKeys

_DESCRIPTION = f"{WORK}/run.json"
LATE = f"{WORK}/late"  # marks a store to which a run has written after it was replaced
HAS_ARRAYS = "stages/arrays"  # marks a run that has written its small arrays and created its long one

# The folders within that of a run.
CHECKPOINTS = "checkpoints"
NOTES = "notes"
PIECES = "pieces"  # for each task that has written to the long array, the entries of its chunks


@dataclass(frozen=True)
class RunFolder:
    keys: StoreKeys
    run: str

    @staticmethod
    def find(keys: StoreKeys) -> Header | None:
        """The description of the run that left work here."""
        found = keys.get_json(_DESCRIPTION)
        return Header.parse(found) if "run" in found else None

    @classmethod
    def has_failed(cls, keys: StoreKeys, header: Header | None) -> bool:
        """Whether the run of this header broke a promise, and no other has begun since."""
        return header is not None and bool(header.complaint) and (cls.find(keys) or header).run == header.run

    @staticmethod
    def is_ours(keys: StoreKeys) -> bool:
        """Whether the folder is a run's, and not a user's folder of the same name."""
        pattern = r"run\.json|late|(run|late)\.[0-9a-f]{32}\.partial|[0-9a-f]{32}"
        return not keys.is_link(WORK) and all(re.fullmatch(pattern, name) for name in keys.children(WORK))

    @classmethod
    def begin(cls, keys: StoreKeys, header: Header, run: str | None = None) -> "RunFolder":
        """`run` is that of a finished result that is to be mended."""
        cls.remove(keys)
        run = run or uuid.uuid4().hex
        keys.put(_DESCRIPTION, json.dumps(header._replace(run=run, checkpoints=checkpoints.VERSION).to_json()).encode())
        return cls(keys, run)

    @classmethod
    def remove(cls, keys: StoreKeys) -> None:
        """The mark of a late write stays until the chunks have been checked."""
        if WORK not in keys.children() or not cls.is_ours(keys):
            return
        keys.delete(_DESCRIPTION)
        for name in set(keys.children(WORK)) - {"late"}:
            keys.delete(f"{WORK}/{name}")
        if not keys.children(WORK):
            keys.delete(WORK)

    def _is_current(self) -> bool:
        return self.keys.get_json(_DESCRIPTION).get("run") == self.run

    def remove_if_current(self) -> None:
        if self._is_current():
            self.remove(self.keys)

    def make_verified(self) -> None:
        """From now on, every call that resumes this run verifies it."""
        description = self.keys.get_json(_DESCRIPTION)
        if description.get("run") == self.run and not description.get("verify"):
            self.keys.put(_DESCRIPTION, json.dumps(description | {"verify": True}).encode())

    def has_arrays(self) -> bool:
        return self.keys.get(f"{WORK}/{self.run}/{HAS_ARRAYS}") is not None

    def check_current(self) -> None:
        """Stop a worker that sees another disk, or a straggler from a run that has been replaced."""
        if not self._is_current():
            raise format.run_not_seen(self.keys)

    def confess_if_late(self) -> None:
        """After a write: if the arrays have passed to another run meanwhile, mark them as suspect."""
        if not is_header_of(self.keys, self.run):
            self.keys.put(LATE, self.run.encode())
            raise format.run_not_seen(self.keys)

    def take_late_mark(self) -> bool:
        if late := self.keys.get(LATE) is not None:
            self.keys.delete(LATE)
        return late

    def put(self, name: str, value: bytes | memoryview) -> None:
        self.keys.put(f"{WORK}/{self.run}/{name}", value)

    def get_if_there(self, name: str) -> bytes | None:
        return self.keys.get(f"{WORK}/{self.run}/{name}")

    def get(self, name: str) -> bytes:
        value = self.get_if_there(name)
        if value is None:
            raise format.run_not_seen(self.keys)
        return value

    def save_checkpoint(self, label: str, value: object) -> object:
        self.check_current()
        self.put(f"{CHECKPOINTS}/{label}", checkpoints.encode(value))
        return value

    def load_checkpoint(self, label: str) -> Any:
        return checkpoints.decode(self.get(f"{CHECKPOINTS}/{label}"))

    def park(self, name: str, data: Array) -> str:
        """`park` and `unpark` make the folder the run's scratch store."""
        self.check_current()
        self.keys.put(f"{WORK}/{self.run}/scratch/{name}", data.data)
        return name

    def unpark(self, name: str) -> Array:
        if type(self.keys.store) is LocalStore:
            return retried(read_file, self.keys.store.root / WORK / self.run / "scratch" / name)
        return np.frombuffer(self.get(f"scratch/{name}"), np.uint8)

    def delete(self, name: str) -> None:
        self.keys.delete(f"{WORK}/{self.run}/{name}")

    def names(self, folder: str) -> set[str]:
        return {name for name in self.keys.children(f"{WORK}/{self.run}/{folder}") if not name.endswith(".partial")}

    def note_written(self, label: str, entries: Entries) -> None:
        self.put(f"{PIECES}/{label}", json.dumps(entries).encode())

    def written(self) -> Entries | None:
        """The chunks that this run has finished. None for a run of the first release, which did not say."""
        if (header := self.find(self.keys)) and header.format_version == 1:
            return None
        entries: Entries = {}
        for data in in_threads(self.get, [f"{PIECES}/{label}" for label in sorted(self.names(PIECES))]):
            with suppress(ValueError):  # a file that a crash has emptied
                entries.update({name: TableEntry(*entry) for name, entry in json.loads(data).items()})
        return entries
