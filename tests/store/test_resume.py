import errno
import gc
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore

import rhqr_dask as rq
from rhqr_dask._inputs.zarr.array import ZarrArray
from rhqr_dask._inputs.zarr.chunks import name_of
from rhqr_dask._jobs import routes
from rhqr_dask._reads import groups
from tests.checks import assert_promises
from tests.matrices import hard
from tests.probes import Log, stored

W = hard("vandermonde", 1200, 24)
JOBS = {
    "reconstruct": {"method": "reconstruct", "basis": "orthonormal"},
    "tree": {"basis": "orthonormal"},
    "tsqr": {"method": "tsqr"},
    "block": {"method": "block", "block_size": 12},
}


@pytest.fixture(autouse=True)
def in_order():
    with dask.config.set(scheduler="synchronous"):
        yield


class FillingDisk(LocalStore):
    """Every change from the `limit`th on fails, which leaves what a kill at that point would."""

    limit = changes = 0
    until = None

    def _count(self, key):
        self.changes += 1
        if self.until in key if self.until else self.changes > self.limit:
            self.until, self.limit = None, 0
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    async def set(self, key, value):
        self._count(key)
        await super().set(key, value)

    async def delete(self, key):
        self._count(key)
        await super().delete(key)

    async def delete_dir(self, key):
        self._count(key)
        await super().delete_dir(key)


def interrupted(f, path, *, limit=0, until=None, **options):
    """Whether the run was stopped."""
    store = FillingDisk(path)
    store.limit, store.until = limit, until
    try:
        f.to_zarr(store, **options)
    except OSError as error:
        assert error.errno == errno.ENOSPC and "resume=True" in str(error)
        return True
    return False


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Counts the reads of each part of the Zarr array called W, which stays a bare store."""
    log, read = Log(tmp_path / "reads.log"), ZarrArray.__getitem__

    def counting(self, index):
        if name_of(self.array).endswith("/W"):
            log.add(index[0].start)
        return read(self, index)

    monkeypatch.setattr(ZarrArray, "__getitem__", counting)
    return log


def assert_same(f, expected):
    assert all(map(np.array_equal, f.compute(), expected))


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_resuming_after_a_stop_at_every_write(job, tmp_path):
    X = stored(W, tmp_path / "W", (600, 24))
    expected, limit = rq.qr(X, **JOBS[job]).compute(), 0
    while interrupted(rq.qr(X, **JOBS[job]), path := tmp_path / str(limit), limit=limit):
        try:
            assert_same(rq.open_zarr(path), expected)
        except (ValueError, FileNotFoundError) as error:
            assert "unfinished" in str(error) or "nothing at" in str(error)
        assert_same(rq.qr(da.from_zarr(tmp_path / "W"), **JOBS[job]).to_zarr(path, resume=True), expected)
        assert not (path / "unfinished").exists()
        limit += 1
    assert limit > 15


@pytest.mark.slow
def test_a_stop_while_overwriting_leaves_the_old_result_or_an_unfinished_one(tmp_path):
    old = rq.qr(2 * W).to_zarr(tmp_path / "old").compute()
    f, limit = rq.qr(stored(W, tmp_path / "W", (600, 24))), 0
    new = f.compute()
    while interrupted(f, path := shutil.copytree(tmp_path / "old", tmp_path / str(limit)), limit=limit, overwrite=True):
        try:
            Q, R = rq.open_zarr(path).compute()
            assert np.array_equal(Q, old.Q if np.array_equal(R, old.R) else new.Q)
        except ValueError as error:
            assert "unfinished" in str(error)
        assert_same(f.to_zarr(path, resume=True, overwrite=limit == 0), new)
        limit += 1
    assert limit > 15


@pytest.mark.parametrize("job", JOBS)
def test_finished_reductions_and_chunks_are_not_repeated(job, tmp_path, monkeypatch, log):
    monkeypatch.setattr(groups, "TALL_GROUP_BYTES", 0)
    monkeypatch.setattr(routes, "_LEAST", 0)
    X = stored(W, tmp_path / "W", (200, 24))
    f = rq.qr(X, **JOBS[job] | ({"block_size": 24} if job == "block" else {}))
    assert interrupted(f, tmp_path / "out", until="Q/c/3/0")
    done = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/Q").glob("c/*/0")}
    log.clear()
    assert_promises(W, f.to_zarr(tmp_path / "out", resume=True))
    # Block RHQR forms Q from the U in its scratch.
    assert sorted(log.counts().values()) == [1] * (6 - len(done)) * (job != "block") and 0 < len(done) < 6
    assert all(path.stat().st_mtime_ns == time for path, time in done.items())
    log.clear()
    f.to_zarr(tmp_path / "out", resume=True)
    assert log.reads() == 0


def test_block_rhqr_goes_on_from_its_parked_panels_and_notices_damage(tmp_path, log):
    f = rq.qr(stored(W, tmp_path / "W", (400, 8)), method="block", block_size=8)
    assert interrupted(f, tmp_path / "out", until="scratch/X2")
    shutil.copytree(tmp_path / "out", tmp_path / "damaged")
    log.clear()
    stored_result = f.to_zarr(tmp_path / "out", resume=True)
    assert log.reads() == 1  # of the third panel alone
    assert_same(stored_result, f.compute())
    (panel,) = tmp_path.glob("damaged/unfinished/*/scratch/X0.1")
    panel.write_bytes(panel.read_bytes()[::-1])
    with pytest.raises(ValueError, match=r"X0\.1 is damaged.*overwrite"):
        f.to_zarr(tmp_path / "damaged", resume=True)
    assert_same(f.to_zarr(tmp_path / "damaged", overwrite=True), f.compute())


def test_a_long_read_keeps_its_finished_subtrees(tmp_path, log):
    V = hard("paper", 130 * 100, 24)
    X = stored(V, tmp_path / "W", (100, 24))
    assert interrupted(rq.qr(X), tmp_path / "out", until="sketch-sum.3")
    log.clear()
    assert_promises(V, rq.qr(X).to_zarr(tmp_path / "out", resume=True))
    assert log.reads() == 1


@pytest.mark.filterwarnings("ignore:5 of the 6 chunks")
def test_chunks_of_zeros_count_as_finished(tmp_path, log):
    X = stored(np.eye(1200, 4), tmp_path / "W", (200, 4))
    assert interrupted(rq.qr(X), tmp_path / "out", until="unfinished/run.json") is True
    assert interrupted(rq.qr(X), tmp_path / "out", until="Q/c/3/0", resume=True)
    log.clear()
    assert_promises(np.eye(1200, 4), rq.qr(X).to_zarr(tmp_path / "out", resume=True))
    assert len(log.counts()) < 3


@pytest.mark.parametrize("until", ["checkpoints/factor", "Q/c/1/0", None])
def test_other_options_or_another_source_are_refused(until, tmp_path):
    X, out = stored(W, tmp_path / "W", (400, 24)), tmp_path / "out"
    interrupted(rq.qr(X), out, until=until, limit=999)
    for f, options, message in [
        (rq.qr(X, seed=1), {}, "seed was 0"),
        (rq.qr(X, basis="orthonormal"), {}, "basis"),
        (rq.qr(X), {"compressor": "zstd"}, "compressor"),
        (rq.qr(X[1:]), {}, "shape"),
        (rq.qr(X.astype("f4")), {}, "dtype"),
        (rq.qr(stored(W[::-1], tmp_path / "other", (400, 24))), {}, "source"),
        (rq.qr(2 * X), {}, "source"),
    ]:
        with pytest.raises(ValueError, match=f"Cannot resume.*{message}"):
            f.to_zarr(out, resume=True, **options)
    with pytest.raises(FileExistsError, match="resume=True" if until else "overwrite=True"):
        rq.qr(X).to_zarr(out)
    assert_promises(2 * W, rq.qr(2 * X).to_zarr(out, resume=True, overwrite=True))


def test_a_source_edited_in_a_finished_chunk_is_refused_and_a_moved_one_is_not(tmp_path):
    stored(W, tmp_path / "W", (400, 24))
    assert interrupted(rq.qr(da.from_zarr(tmp_path / "W")), tmp_path / "out", until="Q/c/1/0")
    shutil.copytree(tmp_path / "W", tmp_path / "moved")
    finished = int(next((tmp_path / "out/Q/c").iterdir()).name)
    zarr.open_array(tmp_path / "W")[400 * finished, 0] = 5
    with pytest.raises(ValueError, match="source had other values"):
        rq.qr(da.from_zarr(tmp_path / "W")).to_zarr(tmp_path / "out", resume=True)
    assert_promises(W, rq.qr(da.from_zarr(tmp_path / "moved")).to_zarr(tmp_path / "out", resume=True))


@pytest.mark.parametrize("until", ["checkpoints/factor", "Q/c/0/0"])
def test_an_array_in_memory_is_recognized_by_its_contents(until, tmp_path):
    assert interrupted(rq.qr(W), tmp_path, until=until)
    assert_same(rq.qr(W.copy()).to_zarr(tmp_path, resume=True), rq.qr(W).compute())
    with pytest.raises(ValueError, match="other values"):
        rq.qr(2 * W).to_zarr(tmp_path, resume=True)


def _own_loader(folder):
    return da.from_delayed(dask.delayed(np.load, pure=True)(f"{folder}/W.npy"), W.shape, W.dtype)


SAME_NAME = {
    "persisted": lambda folder: da.from_zarr(folder / "W").persist(),
    "own loader": _own_loader,
    "Zarr and own loader": lambda folder: da.from_zarr(folder / "fixed") + _own_loader(folder),
    "Zarr and persisted": lambda folder: da.from_zarr(folder / "fixed") + da.from_zarr(folder / "W").persist(),
}


@pytest.mark.parametrize("kind", SAME_NAME)
@pytest.mark.parametrize("cluster", [False, True])
@pytest.mark.grid
def test_a_source_that_keeps_its_dask_name_is_recognized_by_its_contents(kind, cluster, tmp_path, request):
    def resume(values):
        stored(values, tmp_path / "W", (400, W.shape[1]), overwrite=True)
        np.save(tmp_path / "W.npy", values)
        return rq.qr(SAME_NAME[kind](tmp_path)).to_zarr(tmp_path / "out", resume=True).R.compute()

    client = request.getfixturevalue("client") if cluster else None
    stored(W, tmp_path / "fixed", (400, W.shape[1]))
    assert np.array_equal(resume(W), resume(W))
    gc.collect()
    while client and any(client.who_has().values()):  # or the cluster would serve the old chunks
        time.sleep(0.05)
    with pytest.raises(ValueError, match="other values"):
        resume(2 * W)


def _noted_chunks(out):
    notes = [path for path in Path(out).glob("unfinished/*/pieces/*") if path.suffix != ".partial"]
    return {name for path in notes for name in json.loads(path.read_text())}


def _die_in(block, log, out, read, block_id=None):
    """The process dies as it loads row chunk 3 in this read. In the last read, another chunk is finished first."""
    log.add(row := str(block_id[0]))
    if row == "3" and log.counts()[row] == read:
        while read == 3 and not _noted_chunks(os.fsdecode(out)):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def run_until_killed(folder, read):
    """The body of a child process. Its second thread goes on while the first waits to die."""
    groups.GROUP_BYTES = 2**14
    arguments = Log(f"{folder}/log"), os.fsencode(f"{folder}/out"), int(read)
    X = da.from_zarr(f"{folder}/W").map_blocks(_die_in, *arguments, meta=W[:0], name="loaded")
    with dask.config.set(scheduler="threads", num_workers=2):
        rq.qr(X, **JOBS["reconstruct"]).to_zarr(f"{folder}/out", resume=True)


@pytest.mark.slow
def test_kill_9_during_each_read(tmp_path):
    def run(read):
        code = "import sys; from tests.store.test_resume import run_until_killed as run; run(*sys.argv[1:])"
        command = [sys.executable, "-c", code, tmp_path, str(read)]
        return subprocess.run(command, cwd=Path(__file__).parents[2], timeout=600).returncode

    X = stored(W, tmp_path / "W", (200, 24))
    assert [run(read) for read in (1, 2, 3)] == [-signal.SIGKILL] * 3
    finished = len(_noted_chunks(tmp_path / "out"))
    assert 0 < finished < 6 and run(0) == 0
    assert len((tmp_path / "log").read_text().split()) == 18 - finished  # two reads to recognize it, and what Q lacked
    assert_same(rq.open_zarr(tmp_path / "out"), rq.qr(X, **JOBS["reconstruct"]).compute())


@pytest.mark.parametrize("name", ["unfinished", "finished"])
def test_a_run_of_the_first_release_without_a_method_goes_on(name, tmp_path):
    """Both were left by rq.qr(W, basis="orthonormal").to_zarr, one stopped near its end. Never write them again."""
    V = np.vander(np.arange(900) / 512 - 1, 2)
    out = shutil.copytree(Path(__file__).parent / "first_release" / f"{name}.zarr", tmp_path / "out")
    done = {path: path.stat().st_mtime_ns for path in (out / "Q").glob("c/*/0")}
    f = rq.qr(stored(V, tmp_path / "W", (300, 2)), basis="orthonormal")
    assert_promises(V, g := f.to_zarr(out, resume=True))
    assert done and all(path.stat().st_mtime_ns == time for path, time in done.items())
    assert np.array_equal(g.sketch(V).compute(), f.sketch(V).compute())
