"""Runs that the last release began on stores with long slabs resume, in the chunks that they had."""

import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

import rhqr_dask as rq
from rhqr_dask._jobs import memory
from tests.releases import uncut
from tests.releases.test_routes import released
from tests.store.verifying import assert_measured

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_limits")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uncut")
    subprocess.run([sys.executable, "-m", "tests.releases.uncut", folder], cwd=released(folder), check=True)
    return folder


def _chunk_files(path):
    return {file: file.stat().st_mtime_ns for file in path.glob("*/c/**/*") if file.is_file()}


@pytest.mark.parametrize("name", uncut.CALLS)
def test_they_resume_with_their_bits_and_their_finished_chunks(folder, tmp_path, name):
    expected = zarr.open_group(folder / f"{name}, finished", mode="r")
    for state in ("stopped", "finished"):
        path = shutil.copytree(folder / f"{name}, {state}", tmp_path / state)
        before = _chunk_files(path)
        uncut.CALLS[name](folder).to_zarr(path, resume=True)
        if "pca" in name and state == "stopped":  # whose scores are always written anew
            np.testing.assert_allclose(zarr.open_array(path / "scores")[...], expected["scores"][...], atol=1e-12)
            continue
        for member, array in expected.arrays():
            np.testing.assert_array_equal(zarr.open_array(path / member)[...], array[...], strict=True)
        rewritten = before.items() - _chunk_files(path).items()
        assert before and len(rewritten) <= (state == "stopped")  # the chunk whose note met the full disk


def test_such_a_run_can_be_verified_and_diagnosed(folder, tmp_path):
    path = shutil.copytree(folder / "qr, stopped", tmp_path / "out")
    f = uncut.CALLS["qr"](folder).to_zarr(path, resume=True, verify=True)
    assert f._job.row_chunks == (5000, 5000, 2000) and f.diagnostics().ok
    assert_measured(uncut.W, f)
    assert rq.open_zarr(path).diagnostics(source=folder / "tall").ok


def test_other_options_are_refused_and_replaced_in_short_chunks(folder, tmp_path):
    path = shutil.copytree(folder / "qr of arithmetic, stopped", tmp_path / "out")
    with pytest.raises(ValueError, match="its basis was 'conditioned'"):
        uncut.CALLS["qr"](folder).to_zarr(path, resume=True)
    assert uncut.CALLS["qr"](folder).to_zarr(path, resume=True, overwrite=True)._job.row_chunks[0] < 5000


def test_where_their_chunks_do_not_fit_the_advice_works(folder, tmp_path, monkeypatch):
    path = shutil.copytree(folder / "qr, stopped", tmp_path / "out")
    room = rq.plan(folder / "tall", basis="orthonormal").memory_per_task + 10**5
    monkeypatch.setattr(memory, "room", lambda: memory.Room(room, "a worker"))
    with pytest.raises(MemoryError, match=r"begun in chunks that are too large here.*overwrite=True"):
        uncut.CALLS["qr"](folder).to_zarr(path, resume=True)
    assert uncut.CALLS["qr"](folder).to_zarr(path, resume=True, overwrite=True).diagnostics().ok


@pytest.mark.parametrize("options", [{"scale": True}, {"center": False}, {"weights": np.linspace(1, 1 + 1e-9, 12_000)}])
@pytest.mark.parametrize("state", ["stopped", "finished"])
def test_a_pca_may_differ_from_theirs_by_rounding_and_no_more(folder, tmp_path, state, options):
    path = shutil.copytree(folder / f"pca, {state}", tmp_path / "out")
    with pytest.raises(ValueError, match="Cannot resume"):
        rq.pca(da.from_zarr(folder / "tall"), 2, **options).to_zarr(path, resume=True)


def test_a_damaged_pca_is_not_mended_with_other_bits(folder, tmp_path):
    path = shutil.copytree(folder / "pca, finished", tmp_path / "out")
    next(file for file in path.glob("scores/c/**/*") if file.is_file()).unlink()
    p = uncut.CALLS["pca"](folder)
    with pytest.raises(ValueError, match=r"it is damaged.*overwrite=True"):
        p.to_zarr(path, resume=True)
    np.testing.assert_array_equal(p.to_zarr(path, resume=True, overwrite=True).scores, p.scores)
