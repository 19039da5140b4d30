"""Deciding whether the run in a store is the one that is asked for now."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._inputs import DamagedError
from .._reads import Ledger
from .._types import Json
from . import checkpoints, format
from .format import Contents, Header, read_header
from .keys import StoreKeys
from .read import is_finished_and_sound
from .run_folder import CHECKPOINTS, RunFolder

# The label of the checkpoint of `Reader.record`.
_LEDGER = "record.0.0"


class _OtherRun(Exception):
    """The store holds a run of another source, or with other options. The message says what differs."""


class Earlier(NamedTuple):
    """A run with the same options. Unless it is `usable`, none of its work can be shown to be right."""

    header: Header
    usable: bool


def earlier_run(keys: StoreKeys, wanted: Header, contents: Contents, overwrite: bool) -> Earlier | None:
    """The run to go on with, or None if there is none. Any other run is refused, unless it may be overwritten."""
    try:
        return _matching_run(keys, wanted, contents)
    except _OtherRun as reason:
        if overwrite:
            return None
        raise ValueError(
            f"Cannot resume the run in {keys.name}: {reason}. Resume with the same source and options, or "
            "replace it with overwrite=True (--overwrite)."
        ) from None


def stored_run(keys: StoreKeys) -> Header | None:
    """The run that is under way, or else that of the finished result."""
    running = RunFolder.find(keys)
    header = read_header(keys)
    return header if header and header.complete and (running is None or running.run == header.run) else running


def _matching_run(keys: StoreKeys, wanted: Header, contents: Contents) -> Earlier | None:
    earlier = stored_run(keys)
    if earlier is None:
        return None
    earlier.check_version(keys.name)
    same_stamp = wanted.source["stamp"] is not None and wanted.source["stamp"] == earlier.source.get("stamp")
    rounded = _rounded_options(keys, earlier, wanted, contents)
    _compare_calls(earlier, wanted._replace(options={**wanted.options, **rounded}))
    if rounded and not earlier.complete:
        return Earlier(earlier, usable=False)
    # Of the checkpoints of version 1, only those of the method "reconstruct" are unchanged.
    unchanged = earlier.checkpoints == 1 and earlier.options.get("method") == "reconstruct"
    usable = earlier.complete or earlier.checkpoints == checkpoints.VERSION or unchanged
    if same_stamp:
        return Earlier(earlier, usable)
    # The source was moved or touched, or its listing would not show a change. Only its contents can tell.
    folder = RunFolder(keys, earlier.run)
    if not earlier.complete and not (usable and _LEDGER in folder.names(CHECKPOINTS)):
        return Earlier(earlier, usable=False)
    if contents.ledger is None:
        raise _OtherRun("this result was put together by hand, so its source is unknown")
    recorded = _recorded_ledger(folder, earlier)
    current = (contents.build(earlier.route, False) if contents.build else contents).ledger
    if recorded.first_change(Ledger(np.asarray(current))) is not None:
        raise _OtherRun("its source had other values or row chunks")
    return Earlier(earlier, usable=True)


def _rounded_options(keys: StoreKeys, earlier: Header, wanted: Header, contents: Contents) -> Mapping[str, Json]:
    """Another release or processor rounds differently. Such a result may stay as it is, but cannot be mended."""
    if contents.resembles is None or earlier.kind != wanted.kind or earlier.options == wanted.options:
        return {}
    written = earlier.complete or RunFolder(keys, earlier.run).has_arrays()
    names = [name for name in contents.members if written and name != contents.long]
    try:
        small = {name: format.read_whole(format.open_checked(keys, name, None)) for name in names}
    except ValueError:
        return {}
    rounded = contents.resembles(earlier, small)
    if rounded and earlier.complete and not is_finished_and_sound(keys, earlier):
        raise _OtherRun("it is damaged, and cannot be mended from a result with other rounding errors")
    return rounded


def _compare_calls(earlier: Header, wanted: Header) -> None:
    if earlier.kind != wanted.kind:
        raise _OtherRun(f"it is a result of {earlier.kind}")
    # Older stores lack the method and tol of an svd, which the route may show, the precisions of an lstsq, which
    # go with the values of its source, and the stacked indexes of a pca.
    options = dict(earlier.options)
    if wanted.kind == "svd" and "method" in wanted.options and "method" not in options:
        if earlier.route not in ("sketch", "tree", "gram"):
            raise _OtherRun("it does not record its method and tol")
        options |= {"method": "exact", "tol": None}
    if wanted.kind == "lstsq":
        options.setdefault("precisions", wanted.options.get("precisions"))
    if "stacked" in wanted.options:
        options.setdefault("stacked", wanted.options["stacked"])
    _require_same([*wanted.options, *options], options, wanted.options)
    _require_same(wanted.matrix, earlier.matrix, wanted.matrix)
    _require_same(wanted.layout, earlier.layout, wanted.layout)


def _require_same(names: Iterable[str], then: Mapping[str, Json], now: Mapping[str, Json]) -> None:
    for name in names:
        if then.get(name) != now.get(name):
            raise _OtherRun(f"its {name} was {then.get(name)!r}, and is now {now.get(name)!r}")


def _recorded_ledger(folder: RunFolder, earlier: Header) -> Ledger:
    try:
        return format.read_ledger(folder.keys, earlier) if earlier.complete else folder.load_checkpoint(_LEDGER)
    except DamagedError:
        raise _OtherRun("its record of its source is damaged") from None
