"""Deciding whether the run in a store is the one that is asked for now."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array
from .._reads.chunk import DERIVED
from . import checkpoints, format
from .checksums import DamagedError
from .keys import StoreKeys
from .run_folder import RunFolder

_LEDGER = "record.0.0"


class OtherRun(ValueError):
    """The store holds a run of another source, or with other options."""

    def __init__(self, keys: StoreKeys, reason: str) -> None:
        super().__init__(
            f"Cannot resume the run in {keys.name}: {reason}. Resume with the same source and options, or "
            "replace it with overwrite=True (--overwrite)."
        )


class Earlier(NamedTuple):
    """A run with the same options. Unless it is `usable`, none of its work can be shown to be right."""

    description: dict[str, Any]
    complete: bool
    usable: bool


def earlier_run(
    keys: StoreKeys, wanted: dict[str, Any], read_source: Callable[[str | None], Array] | None
) -> Earlier | None:
    """`read_source` gives the ledger of the source as it is now, by the route that is named."""
    header, found = format.header(keys), RunFolder.find(keys)
    complete = bool(header and header.get("complete") and (found is None or found["run"] == header["run"]))
    earlier = header if complete else found
    if earlier is None:
        return None
    format.check_version(earlier, keys.name)
    if earlier["kind"] != wanted["kind"]:
        raise OtherRun(keys, f"it is a result of {earlier['kind']}")
    for part in ("options", "matrix", "layout"):
        for name, value in wanted[part].items():
            if earlier[part].get(name) != value:
                raise OtherRun(keys, f"its {name} was {earlier[part].get(name)!r}, and is now {value!r}")
    usable = complete or checkpoints.usable(earlier)
    if wanted["source"]["stamp"] and wanted["source"]["stamp"] == earlier["source"].get("stamp"):
        return Earlier(earlier, complete, usable)
    # The source was moved or touched, or its listing would not show a change. Only its contents can tell.
    folder = RunFolder(keys, earlier["run"])
    if not complete and not (usable and _LEDGER in folder.names("checkpoints")):
        return Earlier(earlier, False, False)
    if read_source is None:
        raise OtherRun(keys, "this result was put together by hand, so its source is unknown")
    try:
        ledger = (
            format.read_ledger(keys, earlier) if complete else checkpoints.decode(folder.get(f"checkpoints/{_LEDGER}"))
        )
    except DamagedError:
        raise OtherRun(keys, "its record of its source is damaged") from None
    if not np.array_equal(ledger[:, :DERIVED], read_source(earlier.get("route", format.FIRST_RELEASE))[:, :DERIVED]):
        raise OtherRun(keys, "its source had other values or row chunks")
    return Earlier(earlier, complete, True)
