"""to_zarr(verify=True) with runs that are stopped, resumed and mended."""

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
from distributed import Client

import rhqr_dask as rq
from rhqr_dask._reads import groups
from tests.conftest import local_cluster
from tests.matrices import normal
from tests.probes import Log, lazy, stored
from tests.store import test_resume
from tests.store.test_resume import _noted_chunks, assert_same, interrupted
from tests.store.test_verify import WatchedStore
from tests.store.verifying import assert_measured, defeating

in_order = test_resume.in_order
log = test_resume.log

W = normal(1200, 12, np.complex64)  # a chunk of 200 rows is a group
BASIS = {"basis": "sketch-orthonormal"}


@pytest.fixture
def f(tmp_path):
    return rq.qr(stored(W, tmp_path / "W", (200, 12)), **BASIS)


def written(out):
    """The first rows of the chunks of Q that are there."""
    return {str(200 * int(path.parent.name)) for path in Path(out).glob("Q/c/*/0")}


def resumed(f, out, log, **options):
    """The result, and how often the resumed run read each chunk of W and of Q."""
    log.clear()
    result = f.to_zarr(store := WatchedStore(out), resume=True, **options)
    return result, log.counts(), store.reads.copy()


def test_a_resumed_run_stays_verified_and_reads_no_more(f, tmp_path, log):
    unbroken = f.to_zarr(tmp_path / "unbroken", verify=True)
    assert interrupted(f, tmp_path / "out", until="Q/c/3/0", verify=True)
    done = written(tmp_path / "out")
    g, of_w, of_q = resumed(f, tmp_path / "out", log)
    assert g.measured == unbroken.measured and 0 < len(done) < 6
    assert list(of_w.values()) == [1] * (6 - len(done)) and done.isdisjoint(of_w)
    assert list(of_q.values()) == [1] * len(done)  # as in any resumed run, to compare their checksums


@pytest.mark.slow
def test_a_stop_at_every_write_neither_changes_the_figures_nor_completes_a_failure(tmp_path):
    good = rq.qr(stored(W, tmp_path / "W", (600, 12)))
    bad = rq.qr(stored(defeating(1200, 6, 600), tmp_path / "V", (600, 6)))
    expected = good.to_zarr(tmp_path / "unbroken", verify=True).measured
    limit = 1  # a run begins with its first write
    while interrupted(good, out := tmp_path / f"good{limit}", limit=limit, verify=True):
        assert good.to_zarr(out, resume=True).measured == expected
        with pytest.raises(np.linalg.LinAlgError):
            interrupted(bad, out := tmp_path / f"bad{limit}", limit=limit, verify=True)
            bad.to_zarr(out, resume=True)
        assert not zarr.open_group(out).attrs["rhqr_dask"]["complete"]
        limit += 1
    assert limit > 15


def test_a_run_that_must_start_again_stays_verified(tmp_path):
    f = rq.qr(lazy(W, (200, 12)))
    assert interrupted(f, tmp_path, until="checkpoints/", verify=True)
    assert_measured(W, f.to_zarr(tmp_path, resume=True))


@pytest.mark.parametrize("method", ["reconstruct", "tsqr"])
def test_a_run_begun_without_verify_reads_again_just_what_it_had_written(method, tmp_path, log):
    f = rq.qr(stored(W, tmp_path / "W", (200, 12)), method=method, **BASIS)
    assert interrupted(f, tmp_path / "out", until="Q/c/3/0")
    done = written(tmp_path / "out")
    assert interrupted(f, tmp_path / "out", until="notes/", resume=True, verify=True)
    g, of_w, of_q = resumed(f, tmp_path / "out", log)
    assert list(of_w.values()) == [1] * 6 and list(of_q.values()) == [2] * len(done) and 0 < len(done) < 6
    assert_measured(W, g)


DAMAGE = {
    "emptied": lambda note, other: note.write_bytes(b""),
    "one byte": lambda note, other: note.write_bytes(note.read_bytes().replace(b"NUMPY", b"NUMPZ", 1)),
    "swapped": lambda note, other: note.write_bytes(other.read_bytes()),
    "deleted": lambda note, other: note.unlink(),
    "overlapping": lambda note, other: note.rename(note.with_name("2-3")),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.grid
def test_the_rows_of_a_damaged_note_are_measured_again(damage, f, tmp_path, log):
    assert interrupted(f, tmp_path / "out", until="Q/checksums", verify=True)
    (notes,) = tmp_path.glob("out/unfinished/*/notes")
    DAMAGE[damage](notes / "2-2", notes / "4-4")
    g, of_w, _ = resumed(f, tmp_path / "out", log)
    assert of_w == ({"400": 1, "600": 1} if damage == "overlapping" else {"400": 1})
    assert_measured(W, g)


def test_a_finished_result_gets_its_figures_in_one_read(f, tmp_path, log):
    out = tmp_path / "out"
    f.to_zarr(out)
    zarr.open_group(out).attrs["owner"] = "me"
    times = {path: path.stat().st_mtime_ns for path in out.glob("*/c/*/0")}
    g, of_w, of_q = resumed(f, out, log, verify=True)
    assert list(of_w.values()) == list(of_q.values()) == [1] * 6
    assert all(path.stat().st_mtime_ns == time for path, time in times.items())
    assert zarr.open_consolidated(out).attrs["owner"] == "me"
    assert_measured(W, g)
    for options in ({}, {"verify": True}):
        again, of_w, of_q = resumed(f, out, log, **options)
        assert again.measured == g.measured and not of_w and not of_q


def test_a_finished_result_that_fails_becomes_incomplete(tmp_path):
    f = rq.qr(stored(defeating(1200, 6, 600), tmp_path / "W", (600, 6)))
    f.to_zarr(out := tmp_path / "out")
    for options in ({"verify": True}, {}):
        with pytest.raises(np.linalg.LinAlgError, match="cond is"):
            f.to_zarr(out, resume=True, **options)
        with pytest.raises(ValueError, match="unfinished, because it breaks a promise"):
            rq.open_zarr(out)


def test_a_stopped_run_with_the_advised_seed_is_not_taken_for_the_failed_one(tmp_path):
    X = stored(V := defeating(1200, 6, 600), tmp_path / "W", (600, 6))
    with pytest.raises(np.linalg.LinAlgError):
        rq.qr(X).to_zarr(out := tmp_path / "out", verify=True)
    assert interrupted(rq.qr(X, seed=1), out, until="record.0.0", overwrite=True, verify=True)
    with pytest.raises(ValueError, match=r"was interrupted.*resume=True"):
        rq.open_zarr(out)
    assert_measured(V, rq.qr(X, seed=1).to_zarr(out, resume=True))


def test_a_damaged_chunk_of_a_finished_result_is_named_with_its_fix(f, tmp_path):
    f.to_zarr(out := tmp_path / "out")
    chunk = out / "Q/c/2/0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(ValueError, match=r"damaged: 'Q/c/2/0'\. Delete them"):
        f.to_zarr(out, resume=True, verify=True)
    chunk.unlink()
    assert_measured(W, f.to_zarr(out, resume=True, verify=True))


@pytest.mark.parametrize("name", ["unfinished", "finished"])
def test_a_run_of_the_first_release_can_be_verified(name, tmp_path):
    V = np.vander(np.arange(900) / 512 - 1, 2)
    out = shutil.copytree(Path(__file__).parent / "first_release" / f"{name}.zarr", tmp_path / "out")
    rq.qr(stored(V, tmp_path / "W", (300, 2)), basis="orthonormal").to_zarr(out, resume=True, verify=True)
    assert_measured(V, rq.open_zarr(out))


@pytest.mark.parametrize("lost", ["Q/c/2/0", "R/c/0/0", "Q/checksums"])
@pytest.mark.grid
def test_mending_keeps_the_figures_and_reads_no_more(lost, f, tmp_path, log):
    before = f.to_zarr(tmp_path / "verified", verify=True).measured
    f.to_zarr(tmp_path / "plain")
    for name in ("verified", "plain"):
        (tmp_path / name / lost).unlink()
        assert interrupted(f, tmp_path / name, until="Q/c/2/0", resume=True)
    g, *reads = resumed(f, tmp_path / "verified", log)
    assert g.measured == before and reads == list(resumed(f, tmp_path / "plain", log)[1:])


def test_mending_with_other_bits_renews_the_figures(f, tmp_path):
    """A persisted result stands for other hardware: it writes a Q that is right, but not the same."""
    out = tmp_path / "out"
    before = f.to_zarr(out, verify=True).measured
    (out / "Q/c/2/0").unlink()
    f.Q = f.Q * np.float32(1 + 2**-21)
    g = f.persist().to_zarr(out, resume=True)
    assert g.measured.backward_error > before.backward_error
    assert_measured(W, g)


def test_notes_do_not_vouch_for_the_rows_of_a_persisted_result(f, tmp_path):
    out = tmp_path / "out"
    assert interrupted(f, out, until="Q/checksums", verify=True)
    (out / "Q/c/2/0").unlink()
    f.Q = f.Q / 2
    with pytest.raises(np.linalg.LinAlgError, match=r"backward_error is 0\.2"):
        f.persist().to_zarr(out, resume=True)


def _kill_all_in_the_last_read(block, log, out, block_id=None):
    """Client, scheduler and workers die at once, as row chunk 3 is loaded and when another is finished."""
    log.add(row := str(block_id[0]))
    if row == "3" and log.counts()[row] == 3:
        while not _noted_chunks(os.fsdecode(out)):
            time.sleep(0.01)
        os.killpg(os.getpgid(0), signal.SIGKILL)
    return block


def run_until_killed(folder):
    """The body of a child process, which leads a process group of its own."""
    assert os.getpgid(0) == os.getpid()
    groups.GROUP_BYTES = 2**14
    arguments = Log(f"{folder}/log"), os.fsencode(f"{folder}/out")
    X = da.from_zarr(f"{folder}/W").map_blocks(_kill_all_in_the_last_read, *arguments, meta=W[:0], name="loaded")
    with dask.config.set(temporary_directory=folder), local_cluster() as cluster, Client(cluster):
        rq.qr(X, **BASIS).to_zarr(f"{folder}/out", verify=True)


@pytest.mark.slow
def test_kill_9_of_a_whole_cluster(f, client, tmp_path):
    code = "import sys; from tests.store.test_verify_resume import run_until_killed as run; run(sys.argv[1])"
    command = [sys.executable, "-c", code, tmp_path]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], timeout=200, start_new_session=True)
    assert child.returncode == -signal.SIGKILL and 0 < len(_noted_chunks(tmp_path / "out")) < 6
    g = f.to_zarr(tmp_path / "out", resume=True)
    unbroken = f.to_zarr(tmp_path / "unbroken", verify=True)
    assert g.measured == unbroken.measured
    assert_same(g, unbroken.compute())
    assert_measured(W, g)
