"""HDF5 and NetCDF files beside other threads: nothing hangs, nothing crashes, and no file is left open."""

import gc
import os
import pickle
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import xarray
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from xarray.backends.locks import NETCDFC_LOCK

import rhqr_dask as rq
from rhqr_dask._inputs import chunking, recognize
from rhqr_dask._inputs.collector import PAUSE, no_collection
from rhqr_dask._inputs.ranged import RangedFile
from tests.conftest import local_cluster
from tests.matrices import normal

W = (normal(200, 6) * 20).round()
WHOLE = (slice(0, 200), slice(0, 6))
FORMATS = ["NETCDF4", "NETCDF3_64BIT"]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 4000)


def written(path, values=W, format="NETCDF4", **encoding):
    """With a coordinate that xarray does not load, and times that it cannot decode."""
    months = ("x", np.arange(len(values), dtype=float), {"units": "months since 1960-01-01"})
    coords = {"x": months, "depth": ("y", np.arange(values.shape[1]) / 2)}
    dataset = xarray.Dataset({"W": (("x", "y"), values)}, coords)
    dataset.to_netcdf(path, format=format, encoding={"W": encoding}, unlimited_dims=["x"])
    return path


class Cycle:
    def __init__(self):
        self.itself = self


def may_collect():
    return gc.get_threshold()[0] < 10**9


def is_open(path, process=None):
    return any(file.path == str(path) for file in psutil.Process(process).open_files())


def wait_until_closed(path, processes):
    deadline = time.monotonic() + 20
    while any(is_open(path, process) for process in processes):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def output_of(script, *arguments):
    done = subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


COLLECTING_BEFORE_EACH_READ = """
import faulthandler, sys, threading, time
import fsspec.asyn, h5py
from rhqr_dask._inputs import base, recognize
from rhqr_dask._inputs.versions import Version

def collect_in_the_thread_that_fetches():
    '''Returns while the collection is under way. That needs h5py's lock a moment later.'''
    started = threading.Event()

    class Garbage:
        def __del__(self):
            started.set()
            time.sleep(0.1)
            h5py.h5s.create_simple((1,))

    def allocate():
        garbage = Garbage()
        garbage.cycle = garbage
        del garbage
        [[] for _ in range(20_000)]
        started.set()

    fsspec.asyn.get_loop().call_soon_threadsafe(allocate)
    started.wait()

def require(*arguments, original=Version.require):
    original(*arguments)
    collect_in_the_thread_that_fetches()

Version.require = require
base.SCAN_BYTES = 2**14
faulthandler.dump_traceback_later(30, exit=True)
source = recognize(sys.argv[1], "W")
total = 0
for placed in source.scan(tuple(slice(0, size) for size in source.shape)):
    total += placed.block.sum()
    collect_in_the_thread_that_fetches()
print(total)
"""


@pytest.mark.parametrize("name", ["d.h5", "d.nc"])
def test_a_read_waits_for_a_collection_in_the_thread_that_fetches(server, name):
    written(server.folder / name, np.tile(W, (4, 1)), chunksizes=(300, 6))
    assert output_of(COLLECTING_BEFORE_EACH_READ, f"{server.url}/{name}/W") == [str(4 * W.sum())]


@pytest.mark.parametrize("name", ["d.h5", "d.nc", "linked.h5"])
@pytest.mark.parametrize("chunks", [(50, 6), (200, 1)], ids=["rows", "turned"])
def test_the_collector_rests_whenever_h5py_fetches(server, monkeypatch, name, chunks):
    for own in ("d.h5", "d.nc"):
        written(server.folder / own, chunksizes=chunks)
    with h5py.File(server.folder / "linked.h5", "w") as file:
        file["W"] = h5py.ExternalLink("d.h5", "W")
    enabled, fetched = [], RangedFile._fetched
    monkeypatch.setattr(RangedFile, "_fetched", lambda *arguments: enabled.append(may_collect()) or fetched(*arguments))
    url = f"{server.url}/{name}/W"
    assert rq.plan(url).reads
    with local_cluster(processes=False, protocol="tcp://", n_workers=1) as cluster, Client(cluster) as client:
        for scheduler in ("threads", client):
            with dask.config.set(scheduler=scheduler):
                assert_allclose(rq.pca(url, center=False).singular_values, np.linalg.svd(W, compute_uv=False))
    assert enabled and not any(enabled) and may_collect()


def test_it_also_rests_for_a_file_object_of_the_user(tmp_path):
    enabled = []
    with written(tmp_path / "d.h5").open("rb", buffering=0) as raw:

        class Watched:
            seek, tell = raw.seek, raw.tell

            def read(self, size):
                enabled.append(may_collect())
                return raw.read(size)

        with h5py.File(Watched()) as file:
            dataset = file["W"]
            enabled.clear()
            assert_array_equal(recognize(dataset, "W")[WHOLE], W)
    assert enabled and not any(enabled)


def test_the_collector_runs_again_after_a_failed_read_and_beside_an_unfinished_scan(server):
    written(server.folder / "d.h5")
    source = recognize(f"{server.url}/d.h5/W", "W")
    next(scan := source.scan(WHOLE))
    assert may_collect()
    scan.close()
    server.status = lambda path, count: 404
    with pytest.raises(FileNotFoundError):
        source[WHOLE]
    assert may_collect()


def test_slicing_a_dask_array_does_not_end_the_pause():
    thresholds = gc.get_threshold()
    with no_collection():
        assert da.ones(9)[2:5].shape == (3,)
        garbage = weakref.ref(Cycle())
        assert [[] for _ in range(50_000)] and garbage() is not None
    assert gc.isenabled() and gc.get_threshold() == thresholds


@pytest.mark.parametrize("overlapping", [False, True])
def test_garbage_does_not_pile_up_over_many_reads(overlapping):
    alive = weakref.WeakSet()
    with no_collection(overlapping):
        for _ in range(70):
            alive.add(garbage := Cycle())
            with no_collection():  # which it outlives, so that it is no longer young
                del garbage
        assert len(alive) < 40


def test_a_process_that_still_holds_a_remote_file_ends_without_a_crash(server):
    script = """
import sys, threading, time, rhqr_dask as rq
threading.Thread(target=lambda: time.sleep(600), daemon=True).start()  # it keeps f alive to the end
f = rq.qr(sys.argv[1])
print(len(f.R.compute()))
"""
    written(server.folder / "d.nc")
    assert output_of(script, f"{server.url}/d.nc/W") == ["6"]


def test_a_scheduler_does_not_open_a_remote_file(server):
    written(server.folder / "d.nc")
    source = recognize(f"{server.url}/d.nc/W", "W")
    before = server.requests.total()
    passed_on = pickle.dumps(pickle.loads(pickle.dumps(source)))
    assert server.requests.total() == before
    assert_array_equal(pickle.loads(passed_on)[WHOLE], W)


def test_a_variable_of_netcdf4_is_not_read_while_xarray_is_in_that_library(tmp_path):
    with netCDF4.Dataset(written(tmp_path / "d.nc")) as file, ThreadPoolExecutor(1) as pool:
        source = recognize(file["W"], "W")
        with NETCDFC_LOCK:
            reading = pool.submit(source.__getitem__, WHOLE)
            with pytest.raises(TimeoutError):
                reading.result(0.2)
        assert_array_equal(reading.result(), W)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_file_is_closed_as_soon_as_no_result_can_read_it(tmp_path, shared_client, format, on_cluster):
    path = written(tmp_path / "d.nc", format=format)
    with dask.config.set(scheduler=shared_client if on_cluster else "threads"), PAUSE:
        for call in (rq.summarize, rq.pca, lambda X: rq.qr(X).R.compute(), lambda X: rq.lstsq(X, W[:, 0]).compute()):
            call(path / "W")
            wait_until_closed(path, [os.getpid()])
    wait_until_closed(path, shared_client.run(os.getpid).values())
    with netCDF4.Dataset(path, "a") as file:
        file["W"][0] = 1


def test_a_scheduler_does_not_keep_the_users_dataset_open(tmp_path):
    with xarray.open_dataset(path := written(tmp_path / "d.nc"), decode_times=False) as dataset:
        passed_on = pickle.loads(pickle.dumps(recognize(dataset.W, "W")))
    assert not is_open(path)
    assert_array_equal(passed_on[WHOLE], W)


BESIDE_AN_OPEN_DATASET = """
import sys, netCDF4, rhqr_dask as rq
with netCDF4.Dataset(sys.argv[1]):
    for _ in range(3):
        print(*rq.pca(sys.argv[1] + "/W").components["station"].values)
"""


def test_text_in_a_file_that_the_user_has_open_too(tmp_path):
    """netCDF4 crashes after a second handle of such a file has read its text, and a third has not."""
    coords = {"y": list("abcdef"), "station": ("y", list("uvwxyz"))}
    xarray.Dataset({"W": (("x", "y"), W)}, coords).to_netcdf(tmp_path / "d.nc")
    assert output_of(BESIDE_AN_OPEN_DATASET, tmp_path / "d.nc") == 3 * list("uvwxyz")


def test_netcdf_3_may_gain_rows_after_the_call(client, tmp_path):
    f = rq.qr((path := written(tmp_path / "d.nc", format="NETCDF3_64BIT")) / "W")
    R = f.R.compute()
    with netCDF4.Dataset(path, "a") as file:
        file["W"][200:210] = 1
    for scheduler in ("threads", client):
        assert_array_equal(f.R.compute(scheduler=scheduler), R)


LONG = np.tile(W, (200, 1))  # more than the netCDF library holds in its buffer
OTHERS = {
    "values": {"W": LONG + 1},
    "later values": {"W": np.vstack([LONG[:100], LONG[100:] + 1])},
    "more rows": {"W": np.vstack([W + 1, LONG + 1])},
    "fewer rows": {"W": LONG[:-300]},
    "name": {"V": LONG + 1},
}


@pytest.mark.parametrize("other", OTHERS)
def test_netcdf_3_that_is_written_anew_in_place_is_refused(client, tmp_path, monkeypatch, other):
    def write(arrays):
        dataset = xarray.Dataset({name: (("x", "y"), values) for name, values in arrays.items()})
        dataset.to_netcdf(tmp_path / "d.nc", format="NETCDF3_64BIT")
        return (tmp_path / "d.nc").stat().st_ino

    monkeypatch.setattr(chunking, "CHUNK_BYTES", 2**19)
    inode, f = write({"W": LONG}), rq.qr(tmp_path / "d.nc/W")
    assert write(OTHERS[other]) == inode
    for scheduler in ("threads", client):
        with pytest.raises(RuntimeError, match="replaced or changed"):
            f.R.compute(scheduler=scheduler)


def test_netcdf4_without_xarray(tmp_path):
    script = """
import sys, netCDF4
sys.modules["xarray"] = None
from rhqr_dask._inputs import as_array
print(as_array(netCDF4.Dataset(sys.argv[1])["W"]).sum().compute())
"""
    assert output_of(script, written(tmp_path / "d.nc")) == [str(W.sum())]


def test_the_lock_of_xarray_is_found_while_another_thread_imports_it():
    script = """
import sys, threading, time
from rhqr_dask._inputs.formats.netcdf import _netcdf_lock
(importing := threading.Thread(target=__import__, args=["xarray"])).start()
while "xarray" not in sys.modules:
    time.sleep(0.001)
lock = _netcdf_lock()
importing.join()
print(lock is sys.modules["xarray.backends.netCDF4_"].NETCDF4_PYTHON_LOCK)
"""
    assert output_of(script) == ["True"]
