"""The folder in which an unfinished run keeps its description, checkpoints and list of finished pieces."""

from __future__ import annotations

import json
import uuid
from dataclasses import dataclass
from typing import Any

from . import checkpoints
from .format import WORK
from .keys import StoreKeys

_DESCRIPTION = f"{WORK}/run.json"


@dataclass(frozen=True)
class RunFolder:
    keys: StoreKeys
    run: str

    @staticmethod
    def find(keys: StoreKeys) -> dict[str, Any] | None:
        """The description of the run that left work here."""
        return json.loads(keys.get(_DESCRIPTION) or b"null")

    @classmethod
    def begin(cls, keys: StoreKeys, description: dict[str, Any]) -> RunFolder:
        cls.remove(keys)
        run = uuid.uuid4().hex
        keys.put(_DESCRIPTION, json.dumps({**description, "run": run, "checkpoints": checkpoints.VERSION}).encode())
        return cls(keys, run)

    @staticmethod
    def remove(keys: StoreKeys) -> None:
        if WORK in keys.children():
            keys.delete(_DESCRIPTION)
            keys.delete(WORK)

    def check_current(self) -> None:
        """Stop a worker that sees another disk, or a straggler from a run that has been replaced."""
        if (self.find(self.keys) or {}).get("run") != self.run:
            raise self.unreachable()

    def unreachable(self) -> OSError:
        return OSError(
            f"A worker does not see this run at {self.keys.name}. The store must be on storage that all workers "
            "share (not in memory, nor on a local disk of one machine), and only one run may write to it at a time."
        )

    def put(self, name: str, value: bytes) -> None:
        self.keys.put(f"{WORK}/{self.run}/{name}", value)

    def get(self, name: str) -> bytes:
        value = self.keys.get(f"{WORK}/{self.run}/{name}")
        if value is None:
            raise self.unreachable()
        return value

    def names(self, folder: str) -> set[str]:
        return set(self.keys.children(f"{WORK}/{self.run}/{folder}"))
