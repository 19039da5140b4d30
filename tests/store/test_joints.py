"""Writing a result whose own chunks do not end where the stored ones do."""

import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import rhqr_dask as rq
from rhqr_dask._store import Layout, Member, layout
from tests.matrices import normal
from tests.probes import lazy, passed_on
from tests.releases.test_routes import released
from tests.store import test_resume
from tests.store.test_resume import assert_same, interrupted
from tests.store.test_verify import WatchedStore
from tests.store.verifying import assert_measured

in_order = test_resume.in_order

W = normal(1200, 6)
UNEQUAL = (390, 0, 425, 7, 378)


class CountingStore(zarr.storage.LocalStore):
    def __init__(self, root, **options):
        super().__init__(root, **options)
        self.chunks_of_q = []

    async def set(self, key, value):
        self.chunks_of_q += [key] if key.startswith("Q/c/") else []
        await super().set(key, value)


@settings(max_examples=25)
@given(
    cuts=st.lists(st.integers(0, 1200), max_size=6),
    rows=st.integers(40, 700),
    columns=st.integers(2, 6),
    sharded=st.booleans(),
    method=st.sampled_from(["reconstruct", "block"]),
)
def test_each_stored_chunk_is_written_once_with_its_own_rows(tmp_path, cuts, rows, columns, sharded, method):
    X = lazy(W, (tuple(np.diff([0, *sorted(cuts), 1200]).tolist()), 3))
    f = rq.qr(X, method=method, **({"block_size": 3} if method == "block" else {}))
    shutil.rmtree(out := tmp_path / "out", ignore_errors=True)
    f.to_zarr(store := CountingStore(out), chunks=(rows, columns), shards=(2 * rows, columns) if sharded else None)
    np.testing.assert_array_equal(zarr.open_array(out / "Q")[...], f.Q.compute())
    assert len(store.chunks_of_q) == len(set(store.chunks_of_q)) == -(-1200 // (rows << sharded)) * -(-6 // columns)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_long_array_of_every_solver(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(layout, "JOINT_BYTES", 1000)
    V = normal(1200, 6, dtype)
    X, wide = lazy(V, (UNEQUAL, 6)), lazy(V.T, (6, UNEQUAL))
    results = [("U", rq.svd(X)), ("Vh", rq.svd(wide)), ("x", rq.lstsq(wide, V[0])), ("scores", rq.pca(X, 2))]
    for name, result in results:
        result.to_zarr(tmp_path / name)
        array = zarr.open_array(tmp_path / name / name)
        assert max(array.chunks) < 378
        np.testing.assert_array_equal(array[...], getattr(result, name).compute())


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("group", [13_100, 1100])
def test_few_rows_of_a_parquet_file_with_a_short_last_group_pass_through_the_scheduler(tmp_path, group):
    V = normal(30_000, 16)
    (folder := tmp_path / "W").mkdir()
    for i, part in enumerate(np.array_split(V, 2)):
        pandas.DataFrame(part).rename(columns=str).to_parquet(folder / f"{i}.parquet", row_group_size=group)
    f = rq.qr(folder, basis="orthonormal")
    assert len(set(f.Q.chunks[0][:-1])) > 1
    with passed_on() as held:
        f.to_zarr(tmp_path / "out")
    assert max(held) < layout.JOINT_BYTES and sum(held) < V.nbytes / 3  # loose rows count twice: in a list, and picked
    with passed_on() as held:
        g = f.to_zarr(tmp_path / "out", resume=True, verify=True)
        assert rq.open_zarr(store := WatchedStore(tmp_path / "out")).diagnostics(source=folder).ok
    assert sum(held) < V.nbytes / 20 and set(store.reads.values()) == {1}
    assert_measured(V, g)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ((131_072, 131_072, 5), 131_072),
        ((131_072, 131_072, 134_283), 16_384),
        ((900, 1000), 1000),
        ((0, 10**9), 16_384),
        ((10**11, 3 * 10**11), 100_000),  # or there would be more than 4 million
    ],
)
def test_the_default_chunk(rows, expected):
    Q = Member(da.empty((sum(rows), 128), chunks=(rows, 128)), ("row", "basis"))
    assert Layout().shapes(Q, None).chunk == (expected, 128)


@pytest.mark.slow
def test_a_stop_at_every_write(tmp_path):
    f = rq.qr(lazy(normal(1200, 12, np.complex128), (UNEQUAL, 12)), basis="orthonormal")
    unbroken, limit = f.to_zarr(tmp_path / "unbroken", chunks=150, verify=True), 0
    while interrupted(f, path := tmp_path / str(limit), limit=limit, chunks=150, verify=True):
        g = f.to_zarr(path, resume=True, chunks=150, verify=True)
        assert_same(g, unbroken.compute())
        assert g.measured == unbroken.measured
        limit += 1
    assert limit > 8


@pytest.mark.parametrize(("lost", "rewritten"), [(0, {0, 1}), (2, {0, 1, 2, 3, 4}), (5, {3, 4, 5, 6, 7})])
def test_a_lost_chunk_is_mended_by_the_tasks_that_meet_it(tmp_path, lost, rewritten):
    X = lazy(normal(1200, 12, np.complex128), (UNEQUAL, 12))
    expected = rq.qr(X).to_zarr(out := tmp_path / "out", chunks=150).compute()
    (out / f"Q/c/{lost}/0").unlink()
    assert_same(rq.qr(X).to_zarr(store := CountingStore(out), chunks=150, resume=True), expected)
    assert sorted(store.chunks_of_q) == [f"Q/c/{i}/0" for i in sorted(rewritten)]


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("rows", [(700, 1300, 1000), 600, 900])
@pytest.mark.parametrize("options", [{"chunks": 450}, {"chunks": 150, "shards": 450}], ids=["chunks", "shards"])
def test_reading_back_in_the_chunks_of_w_notices_a_sound_chunk_in_the_wrong_place(tmp_path, rows, options):
    f = rq.qr(lazy(normal(3000, 8), (rows, 8)))
    f.to_zarr(out := tmp_path / "out", **options)
    shutil.copy(out / "Q/c/4/0", out / "Q/c/1/0")
    with pytest.raises(ValueError, match="Q/c/1/0"):
        rq.open_zarr(out).diagnostics()
    with pytest.raises(ValueError, match="damaged: 'Q/c/1/0'"):
        f.to_zarr(out, resume=True, verify=True, **options)


def test_on_a_cluster(client, tmp_path):
    f = rq.qr(lazy(V := normal(1200, 12, np.complex128), (UNEQUAL, 12)), basis="orthonormal")
    g = f.to_zarr(tmp_path / "out", chunks=100, verify=True)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out/Q")[...], f.Q.compute())
    assert_measured(V, g)


_STOPPED = """
import sys, dask, dask.array as da, rhqr_dask as rq
from tests.releases.uncut import Filling, groups
groups.GROUP_BYTES = 2**14  # as in the tests, since the groups decide the bits
dask.config.set(scheduler="synchronous")
X = da.from_zarr(sys.argv[1]).rechunk(({rows}, -1))
try:
    rq.qr(X).to_zarr(Filling(sys.argv[2]), chunks={chunks})
except OSError:
    sys.exit(0)
sys.exit("it was not stopped")
"""


@pytest.mark.slow
@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("chunks", [None, 150])
def test_a_run_of_the_last_release_goes_on_in_the_stored_chunks_that_it_had(tmp_path, chunks):
    rows = (390, 425, 385)
    zarr.create_array(tmp_path / "W", data=W)
    code = _STOPPED.format(rows=rows, chunks=chunks)
    subprocess.run([sys.executable, "-c", code, tmp_path / "W", tmp_path / "out"], cwd=released(tmp_path), check=True)
    f = rq.qr(da.from_zarr(tmp_path / "W").rechunk((rows, -1)))
    assert_same(f.to_zarr(store := CountingStore(tmp_path / "out"), chunks=chunks, resume=True), f.compute())
    assert zarr.open_array(tmp_path / "out/Q").chunks == (chunks or 425, 6)
    assert chunks or len(store.chunks_of_q) == 2  # one of the three was finished
