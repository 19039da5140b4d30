"""The folder in which an unfinished run keeps its description, checkpoints, scratch and list of finished chunks."""

from __future__ import annotations

import json
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.storage import LocalStore

from .._inputs.retry import retried
from .._kernels.arrays import Array
from .._reads.scratch import read_file
from . import checkpoints, format
from .checksums import Entries, replace_file
from .format import LATE, WORK
from .keys import StoreKeys, side_by_side

_DESCRIPTION = f"{WORK}/run.json"


@dataclass(frozen=True)
class RunFolder:
    keys: StoreKeys
    run: str

    @staticmethod
    def find(keys: StoreKeys) -> dict[str, Any] | None:
        """The description of the run that left work here."""
        try:
            found = json.loads(keys.get(_DESCRIPTION) or b"null")
        except ValueError:
            return None
        return {"kind": "qr", **found} if isinstance(found, dict) and "run" in found else None

    @staticmethod
    def is_ours(keys: StoreKeys) -> bool:
        """Rather than a user's folder of the same name."""
        pattern = r"run\.json|late|(run|late)\.[0-9a-f]{32}\.partial|[0-9a-f]{32}"
        return not keys.is_link(WORK) and all(re.fullmatch(pattern, name) for name in keys.children(WORK))

    @classmethod
    def begin(cls, keys: StoreKeys, description: dict[str, Any], run: str | None = None) -> RunFolder:
        """`run` is that of a finished result that is to be mended."""
        cls.remove(keys)
        run = run or uuid.uuid4().hex
        keys.put(_DESCRIPTION, json.dumps({**description, "run": run, "checkpoints": checkpoints.VERSION}).encode())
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

    def check_current(self) -> None:
        """Stop a worker that sees another disk, or a straggler from a run that has been replaced."""
        if (self.find(self.keys) or {}).get("run") != self.run:
            raise format.replaced(self.keys)

    def confess_if_late(self) -> None:
        """After a write: if the arrays have passed to another run meanwhile, mark them as suspect."""
        if (format.header(self.keys) or {}).get("run") != self.run:
            self.keys.put(LATE, self.run.encode())
            raise format.replaced(self.keys)

    def take_late_mark(self) -> bool:
        if late := self.keys.get(LATE) is not None:
            self.keys.delete(LATE)
        return late

    def put(self, name: str, value: bytes | memoryview) -> None:
        self.keys.put(f"{WORK}/{self.run}/{name}", value)

    def get(self, name: str) -> bytes:
        value = self.keys.get(f"{WORK}/{self.run}/{name}")
        if value is None:
            raise format.replaced(self.keys)
        return value

    def park(self, name: str, data: Array) -> str:
        """With `unpark`, the run's scratch store."""
        self.check_current()
        if type(self.keys.store) is LocalStore:
            retried(replace_file, self.keys.store.root / WORK / self.run / "scratch" / name, data.data)
        else:
            self.put(f"scratch/{name}", data.data)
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
        self.put(f"pieces/{label}", json.dumps(entries).encode())

    def written(self) -> Entries | None:
        """The chunks that this run has finished. None for a run of the first release, which did not say."""
        if (self.find(self.keys) or {}).get("format_version") == 1:
            return None
        entries: Entries = {}
        for note in side_by_side(self.get, [f"pieces/{label}" for label in sorted(self.names("pieces"))]):
            with suppress(ValueError):  # a note that a crash has emptied
                entries.update({name: (size, checksum) for name, (size, checksum) in json.loads(note).items()})
        return entries
