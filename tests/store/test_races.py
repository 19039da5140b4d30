"""Summaries that are opened or replaced while they are replaced."""

import asyncio
import copy
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import zarr
from zarr.storage import FsspecStore, LocalStore, WrapperStore

import rhqr_dask as rq
from rhqr_dask._store import find_damage
from tests.matrices import normal

OLD, FIRST, SECOND = (rq.summarize(normal(rows, 3), normal(rows, 1)) for rows in (10, 20, 30))


class Pausing(WrapperStore):
    """Holds the first request that matches `pattern`, such as "set zarr.json", until it is told to go on."""

    def __init__(self, store, pattern):
        super().__init__(store)
        self.pattern = pattern
        self.waiting = threading.Event()
        self.go_on = threading.Event()

    def _with_store(self, store):
        """Zarr reads metadata through a read-only copy, which must share the events."""
        other = copy.copy(self)
        other._store = store
        return other

    async def _pause(self, request):
        if re.fullmatch(self.pattern, request) and not self.waiting.is_set():
            self.waiting.set()
            assert await asyncio.to_thread(self.go_on.wait, 120)

    async def get(self, key, prototype, byte_range=None):
        await self._pause(f"get {key}")
        return await super().get(key, prototype, byte_range)

    async def set(self, key, value):
        await self._pause(f"set {key}")
        await super().set(key, value)


def pausing(place, pattern):
    options = place.options["storage_options"]
    return Pausing(FsspecStore.from_url(place / "s", options) if options else LocalStore(place / "s"), pattern)


def started(pool, store, call, **options):
    future = pool.submit(call, store, **options)
    assert store.waiting.wait(120)
    return future


def rows(place):
    return rq.open_zarr(place / "s", **place.options).rows


def assert_one_summary(place):
    root = json.loads(place.read("s/zarr.json"))
    members = set(root["attributes"]["rhqr_dask"]["members"])
    place.filesystem.invalidate_cache()
    assert {Path(name).name for name in place.filesystem.ls(place / "s", detail=False)} == {"zarr.json", *members}
    assert set(root["consolidated_metadata"]["metadata"]) == members
    assert find_damage(place / "s", place.options["storage_options"]).keys == []


@pytest.mark.parametrize("pattern", ["triangle.*/zarr.json", "shift.*/checksums", "residuals.*/c/0"])
def test_a_summary_that_is_replaced_while_it_is_read_is_not_damaged(place, pattern):
    def read_while_replaced(call):
        OLD.to_zarr(place / "s", overwrite=True, **place.options)
        with ThreadPoolExecutor(1) as pool:
            reading = started(pool, store := pausing(place, f"get {pattern}"), call)
            FIRST.to_zarr(place / "s", overwrite=True, **place.options)
            store.go_on.set()
            return reading.result()

    assert str(read_while_replaced(rq.open_zarr).regress()) == str(FIRST.regress())
    assert read_while_replaced(lambda store: find_damage(store, None)).keys == []


# A writer that is at work on its arrays, one that is about to switch, and one that has just switched.
STEPS = ["set shift.*/checksums", "set zarr.json", "set triangle.*/switched"]


@pytest.mark.parametrize("first", STEPS)
@pytest.mark.parametrize("second", STEPS)
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.grid
def test_two_writers_leave_one_summary_however_they_interleave(place, first, second, order):
    OLD.to_zarr(place / "s", **place.options)
    stores = [pausing(place, first), pausing(place, second)]
    with ThreadPoolExecutor(2) as pool:
        writers = [
            started(pool, store, s.to_zarr, overwrite=True) for store, s in zip(stores, [FIRST, SECOND], strict=True)
        ]
        for i in order:
            assert rows(place) in (10, 20, 30)
            stores[i].go_on.set()
            writers[i].result()
    assert rows(place) in (20, 30)
    assert_one_summary(place)


def test_a_writer_without_overwrite_yields_to_one_that_finished_meanwhile(place):
    with ThreadPoolExecutor(1) as pool:
        slow = started(pool, store := pausing(place, STEPS[0]), FIRST.to_zarr)
        SECOND.to_zarr(place / "s", overwrite=True, **place.options)
        store.go_on.set()
        with pytest.raises(FileExistsError, match="overwrite=True"):
            slow.result()
    assert rows(place) == 30
    assert_one_summary(place)


def test_a_users_array_with_a_name_like_ours_stays(tmp_path):
    name = f"shift_{'0' * 32}"
    zarr.create_group(tmp_path)[name] = normal(2, 2)
    for summary in (OLD, FIRST):
        summary.to_zarr(tmp_path, overwrite=True)
    assert (zarr.open_array(tmp_path / name)[...] == normal(2, 2)).all()


@pytest.mark.slow
def test_a_real_race(place):
    def replace(summary):
        for _ in range(3 if place.options["storage_options"] else 15):
            summary.to_zarr(place / "s", overwrite=True, **place.options)

    OLD.to_zarr(place / "s", **place.options)
    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(replace, summary) for summary in (OLD, FIRST, SECOND)]
        while not all(writer.done() for writer in writers):
            assert rows(place) in (10, 20, 30)
        for writer in writers:
            writer.result()
    assert_one_summary(place)
