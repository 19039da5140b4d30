"""A source is never taken for another, nor for zeros, and passing faults do not end a job."""

import errno
import io
import os
import shutil
import sys
import warnings

import aiohttp
import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray
import zarr
from zarr.abc.store import RangeByteRequest
from zarr.storage import LocalStore, WrapperStore

import rhqr_dask as rq
from rhqr_dask._inputs import chunking, retry
from rhqr_dask._inputs.base import DamagedError
from rhqr_dask._inputs.formats import npy
from rhqr_dask._inputs.zarr.chunks import read_through_zarr
from rhqr_dask._zarr_internals import default_buffer_prototype, wait_for
from tests.checks import assert_promises
from tests.inputs.solvers import SOLVERS, solved
from tests.matrices import normal
from tests.probes import stored
from tests.servers import serving

W = normal(900, 6)
FACTOR = 1


def _scaled(block):
    return block * FACTOR


def _rewritten(path, values, opened):
    """With the sizes and times that the files had."""
    times = {file: file.stat().st_mtime_ns for file in path.rglob("*")} if path.exists() else {}
    stored(values, path, (300, 6), compressors=None, overwrite=True)
    for file, time in times.items():
        os.utime(file, ns=(time, time))
    return opened


def _slice_of_one_xarray(folder, turn, server):
    if not turn:
        xarray.Dataset({"W": (("t", "x", "y"), np.array([W, 2 * W]))}).to_zarr(folder / "ds", consolidated=False)
    return xarray.open_zarr(folder / "ds", chunks=None, consolidated=False)["W"].isel(t=turn)


def _edited_function(folder, turn, server):
    sys.modules[__name__].FACTOR = 1 + turn
    return (da.from_zarr(folder / "W") if turn else stored(W, folder / "W", (300, 6))).map_blocks(_scaled)


def _without_times(folder, turn, server):
    stored((1 + turn) * W, url := f"memory://{folder}", (300, 6), compressors=None, overwrite=True)
    return url


def _behind_links(folder, turn, server):
    _rewritten(folder / "real", (1 + turn) * W, None)
    if not turn:
        (folder / "W").mkdir()
        shutil.copy(folder / "real/zarr.json", folder / "W")
        (folder / "W/c").symlink_to(folder / "real/c")
    return folder / "W"


def _written_through_a_map(folder, turn, server):
    mapped = np.memmap(folder / "W.bin", float, "r+" if turn else "w+", shape=W.shape)
    mapped[...] = (1 + turn) * W
    return mapped


def _times_put_back(folder, turn, server):
    return _rewritten(folder / "W", (1 + turn) * W, folder / "W")


CHANGES = {
    "xarray": _slice_of_one_xarray,
    "function": _edited_function,
    "HTTP": lambda folder, turn, server: _rewritten(folder / "W", (1 + turn) * W, f"{server.url}/W"),
    "no times": _without_times,
    "times put back": _times_put_back,
    "links": _behind_links,
    "memmap": _written_through_a_map,
}


@pytest.mark.parametrize("change", CHANGES)
def test_another_matrix_under_the_same_name_is_not_resumed(change, tmp_path):
    with serving(tmp_path) as server:
        f = rq.qr(CHANGES[change](tmp_path, 0, server))
        f.to_zarr(tmp_path / "out")
        assert_promises(W, f.to_zarr(tmp_path / "out", resume=True))
        with pytest.raises(ValueError, match="other values"):
            rq.qr(CHANGES[change](tmp_path, 1, server)).to_zarr(tmp_path / "out", resume=True)


def test_a_result_persisted_before_its_source_changed_is_not_taken_for_the_new_one(place):
    array = zarr.create_array(place / "W", data=W, chunks=(300, 6), overwrite=True, **place.options)
    f = rq.qr(place / "W", **place.options).persist()
    array[...] = 2 * W
    f.to_zarr(place / "out", **place.options)
    with pytest.raises(ValueError, match="other values"):
        rq.qr(place / "W", **place.options).to_zarr(place / "out", resume=True, **place.options)


def _in_a_closure(array):
    return da.zeros(W.shape, chunks=(300, 6)).map_blocks(lambda block: array[:300], dtype=float)


OPENED = {
    "array": lambda array: array,
    "from_zarr": da.from_zarr,
    "derived": lambda array: 2 * da.from_zarr(array)[1:],
    "rechunked": lambda array: da.from_zarr(array).rechunk((470, 6)),
    "xarray": lambda array: xarray.open_zarr(array.store, consolidated=False)["W"],
    "lazy xarray": lambda array: xarray.open_zarr(array.store, consolidated=False, chunks=None)["W"],
    "closure": _in_a_closure,
}


@pytest.mark.parametrize("opened", OPENED)
@pytest.mark.parametrize("layout", [{}, {"compressors": None}, {"dtype": "?"}])
@pytest.mark.grid
def test_an_input_that_has_vanished_is_an_error(place, opened, layout, monkeypatch):
    monkeypatch.setattr("rhqr_dask._reads.groups.GROUP_BYTES", 1)
    options = {"dtype": "f8", "dimension_names": ("x", "y")} | layout
    array = zarr.create_group(place / "g", **place.options).create_array("W", shape=W.shape, chunks=(300, 6), **options)
    array[...] = W
    f = rq.qr(OPENED[opened](array))
    place.filesystem.rm(place / "g/W", recursive=True)
    for job in (f.R.compute, f.diagnostics):
        with pytest.raises(FileNotFoundError, match="W is not there"):
            job()


def test_absent_chunks_give_a_warning_with_their_number_and_the_fill_value(place):
    array = zarr.create_array(place / "W", data=W, chunks=(300, 3), fill_value=7, **place.options)
    with warnings.catch_warnings(action="error"):
        rq.plan(array)
    place.remove("W/c/1/0")
    for job in (lambda: rq.plan(array), lambda: rq.qr(2 * da.from_zarr(array)).to_zarr(place / "out", **place.options)):
        with pytest.warns(UserWarning, match=r"1 of the 6 chunks .* fill value 7"):
            job()


def _replace(path, values):
    np.save(path.with_name("new.npy"), values)
    os.replace(path.with_name("new.npy"), path)


@pytest.mark.parametrize("has_proc", [True, False])
def test_a_memmap_whose_file_was_replaced(has_proc, tmp_path, monkeypatch):
    if not has_proc:
        monkeypatch.setattr(npy, "Path", lambda name: tmp_path / "no such file")
    np.save(path := tmp_path / "W.npy", W)
    mapped = np.load(path, mmap_mode="r")
    earlier = rq.qr(mapped)
    _replace(path, 2 * W)
    assert_promises(W, rq.qr(mapped))
    with pytest.raises(RuntimeError, match="has been replaced"):
        earlier.compute()


def test_a_npy_that_was_saved_over_after_the_call(tmp_path):
    np.save(path := tmp_path / "W.npy", W)
    os.utime(path, (1e9, 1e9))
    f = rq.qr(path)
    np.save(path, 2 * W)
    with pytest.raises(RuntimeError, match="has been replaced"):
        f.compute()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_array_may_grow_after_the_call_but_not_shrink(zarr_format, tmp_path):
    V = np.r_[W[:600], np.zeros((300, 6))]
    f = rq.qr(stored(V, tmp_path, (300, 6), zarr_format=zarr_format))
    zarr.open_array(tmp_path).resize((2000, 6))
    assert_promises(V, f)
    zarr.open_array(tmp_path).resize((300, 6))
    with pytest.raises(RuntimeError, match="has been replaced"):
        f.compute()


def _npy_bytes(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


def test_a_npy_that_was_replaced_since_it_was_listed(place):
    place.write("W.npy", _npy_bytes(W[:500]))
    earlier = rq.qr(place / "W.npy", **place.options)
    fsspec.url_to_fs(place.root, **(place.options["storage_options"] or {}))[0].ls(place.root)
    other = type(place.filesystem)(**(place.options["storage_options"] or {}), skip_instance_cache=True)
    other.pipe_file(place / "W.npy", _npy_bytes(W))
    assert_promises(W, rq.qr(place / "W.npy", **place.options).to_zarr(place / "out", **place.options))
    with pytest.raises(RuntimeError, match="has been replaced"):
        earlier.compute()


@pytest.mark.parametrize("name", ["W", "sharded", "W.npy"])
def test_a_server_that_fails_one_request_in_five(name, tmp_path, monkeypatch, short_pauses):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 10_000)
    stored(W, tmp_path / "W", (50, 3))
    stored(W, tmp_path / "sharded", (50, 3), shards=(300, 6))
    np.save(tmp_path / "W.npy", W)
    with serving(tmp_path) as server:
        f = rq.qr(f"{server.url}/{name}")
        server.status = lambda path, count: 503 if count % 5 == 0 else 200
        assert_promises(W, f.to_zarr(tmp_path / "out"))
        assert_promises(W, rq.qr(f"{server.url}/{name}"))


@pytest.mark.parametrize(("status", "attempts"), [(503, retry.ATTEMPTS), (403, 1)])
def test_attempts_are_bounded_and_a_refusal_is_final(status, attempts, tmp_path, short_pauses):
    stored(W, tmp_path / "W", W.shape)
    with serving(tmp_path) as server:
        f = rq.qr(f"{server.url}/W")
        server.status = lambda path, count: status
        with pytest.raises(Exception, match=str(status)):
            f.R.compute()
    assert server.requests["W/c/0/0"] == attempts


def test_bad_input_is_not_retried(tmp_path):
    stored(W, tmp_path / "W", W.shape)
    (tmp_path / "W/c/0/0").write_bytes(b"nonsense")
    with serving(tmp_path) as server, pytest.raises(ValueError, match="c/0/0 is damaged"):
        rq.qr(f"{server.url}/W").compute()
    assert server.requests["W/c/0/0"] == 2  # ours, and then that of Zarr, which might have read it


@pytest.fixture
def served_shard(tmp_path, monkeypatch, short_pauses):
    """A server of W as one shard, of which each task asks for the index and then for a part."""
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 25_000)
    stored(W, tmp_path / "W", (50, 6), shards=W.shape)
    with serving(tmp_path) as server:
        yield server


@pytest.mark.parametrize("solver", SOLVERS)
def test_parts_of_a_shard_are_retried(solver, served_shard):
    expected = solved(solver, f"{served_shard.url}/W")
    served_shard.status = lambda path, count: 503 if "/c/" in path and served_shard.requests[path] % 2 else 200
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_array_equal(solved(solver, f"{served_shard.url}/W"), expected)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("status", "attempts"), [(503, retry.ATTEMPTS), (403, 1)])
def test_a_part_of_a_shard_fails_with_the_plain_error(solver, status, attempts, served_shard):
    served_shard.status = lambda path, count: status if "/c/" in path and served_shard.requests[path] > 1 else 200
    with dask.config.set(scheduler="synchronous"), pytest.raises(aiohttp.ClientResponseError, match=str(status)):
        solved(solver, f"{served_shard.url}/W")
    assert served_shard.requests["W/c/0/0"] == 1 + attempts


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_damaged_part_of_a_shard(solver, served_shard, tmp_path):
    with (tmp_path / "W/c/0/0").open("r+b") as shard:
        shard.write(b"nonsense")
    with pytest.raises(DamagedError, match=r"A chunk of http.*/W in \[0:500, 0:6\] is damaged"):
        solved(solver, f"{served_shard.url}/W")


class RefusingParts(WrapperStore):
    async def get(self, key, prototype, byte_range=None):
        if isinstance(byte_range, RangeByteRequest):
            raise DamagedError("as the wrapper says")
        return await super().get(key, prototype, byte_range)


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_the_error_of_a_wrapper_comes_out_as_itself(pipeline, tmp_path):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip(f"this Zarr has no {pipeline}")
    stored(W, tmp_path, (50, 6), shards=W.shape)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        array = zarr.open_array(RefusingParts(LocalStore(tmp_path)))
        with pytest.raises(DamagedError, match=r"^as the wrapper says$"):
            read_through_zarr(array, np.s_[0:100, 0:6])


def test_the_other_read_methods_of_a_store_are_retried(served_shard):
    store = retry.Retrying(zarr.open_array(f"{served_shard.url}/W", mode="r").store)
    prototype = default_buffer_prototype()
    served_shard.status = lambda path, count: 503 if served_shard.requests[path] % 2 else 200

    async def read():
        (part,) = await store.get_partial_values(prototype, [("c/0/0", RangeByteRequest(0, 4))])
        [(_, whole)] = [found async for found in store._get_many([("c/0/0", prototype, None)])]
        assert part.to_bytes() == whole.to_bytes()[:4]
        assert await store.getsize("c/0/0") == len(whole)

    wait_for(read())


class Flaky(LocalStore):
    requests = 0

    def _count(self):
        self.requests += 1
        if self.requests % 7 == 0:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    async def get(self, *args, **kwargs):
        self._count()
        return await super().get(*args, **kwargs)

    async def set(self, *args):
        self._count()
        await super().set(*args)

    async def delete(self, *args):
        self._count()
        await super().delete(*args)

    def list_dir(self, prefix):
        self._count()
        return super().list_dir(prefix)


def test_a_disk_that_fails_one_request_in_seven(tmp_path, short_pauses):
    stored(W, tmp_path / "W", (50, 3))
    X = da.from_zarr(zarr.open_array(Flaky(tmp_path / "W")))
    for options in ({}, {"overwrite": True, "chunks": 25}, {"resume": True, "chunks": 25}):
        assert_promises(W, rq.qr(X).to_zarr(Flaky(tmp_path / "out"), **options))
