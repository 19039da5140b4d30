"""Zarr arrays whose chunks or shards differ in size."""

import json
import warnings

import dask.array as da
import numpy as np
import pytest
import zarr

import rhqr_dask as rq
from rhqr_dask._inputs import as_array, chunking
from rhqr_dask._inputs.zarr import grid
from tests.checks import assert_promises
from tests.inputs.solvers import SOLVERS, solved
from tests.matrices import normal
from tests.servers import serving

pytestmark = pytest.mark.skipif(
    "rectilinear_chunks" not in zarr.config.get("array"), reason="this Zarr has no rectilinear grids"
)

W = normal(900, 6)
ROWS = [10, 140, 50, 50, 50, 400, 20, 180]
LAYOUTS = {"chunks": {"chunks": [ROWS, [2, 4]]}, "shards": {"shards": [ROWS, [2, 4]], "chunks": (10, 2)}}


@pytest.fixture(autouse=True)
def rectilinear_grids_and_small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 200 * W[0].nbytes)
    with zarr.config.set({"array.rectilinear_chunks": True}):
        yield


def written(path, values=W, **layout):
    array = zarr.create_array(path, shape=values.shape, dtype="f8", **layout or LAYOUTS["chunks"])
    array[...] = values
    return array


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.grid
def test_every_solver_reads_it_by_path_and_as_an_object(solver, layout, tmp_path):
    array = written(tmp_path, **LAYOUTS[layout])
    expected = solved(solver, da.from_array(array[...], as_array(array).chunks))
    for given in (tmp_path, array):
        np.testing.assert_allclose(solved(solver, given), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_through_from_zarr(layout, tmp_path):
    try:
        X = da.from_zarr(written(tmp_path, **LAYOUTS[layout]))
    except NotImplementedError:
        pytest.skip("this Dask cannot open a rectilinear grid")
    assert_promises(W, rq.qr(X))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("batch", [1, 3, grid.BATCH_CHUNKS])
@pytest.mark.parametrize("options", [{}, {"panel": 2}, {"rows": 77}])
@pytest.mark.grid
def test_values_equal_zarrs(layout, batch, options, tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "BATCH_CHUNKS", batch)
    array = written(tmp_path, **LAYOUTS[layout])
    np.testing.assert_array_equal(as_array(array, **options).compute(), array[...], strict=True)


@pytest.mark.parametrize("wide", [False, True])
def test_a_read_fetches_each_stored_chunk_once(wide, tmp_path):
    order = -1 if wide else 1
    written(tmp_path / "W", W.T if wide else W, chunks=[ROWS, [2, 4]][::order])
    with serving(tmp_path) as server:
        X = as_array(f"{server.url}/W")
        assert X.chunks[1 if wide else 0] == (200, 100, 400, 200)
        X.compute()
    assert [count for name, count in server.requests.items() if "/c/" in name] == [1] * 16


def test_only_a_huge_stored_chunk_is_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "_LARGEST_STORED_BYTES", 300 * W[0].nbytes)
    assert as_array(written(tmp_path)).chunks[0] == (200, 100, 200, 200, 200)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_its_result_is_stored_and_resumed(layout, client, tmp_path):
    array = written(tmp_path / "W", **LAYOUTS[layout])
    assert_promises(W, rq.qr(tmp_path / "W").to_zarr(tmp_path / "out"))
    (tmp_path / "out/Q/c/0/0").unlink()
    assert_promises(W, rq.qr(tmp_path / "W").to_zarr(tmp_path / "out", resume=True))
    array[500] = 1
    with pytest.raises(ValueError, match="other values"):
        rq.qr(array).to_zarr(tmp_path / "out", resume=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_plan_counts_what_is_absent(layout, tmp_path):
    written(tmp_path, **LAYOUTS[layout])
    with warnings.catch_warnings(action="error"):
        rq.plan(tmp_path)
    (tmp_path / "c/1/0").unlink()
    with pytest.warns(UserWarning, match=f"1 of the 16 {layout}"):
        rq.plan(tmp_path)


def test_it_may_grow_after_the_call_but_not_be_cut_otherwise(tmp_path):
    f = rq.qr(written(tmp_path))
    zarr.open_array(tmp_path).resize((2000, 6))
    assert_promises(W, f)
    zarr.create_array(tmp_path, shape=W.shape, dtype="f8", chunks=[ROWS[::-1], [2, 4]], overwrite=True)
    with pytest.raises(RuntimeError, match="has been replaced"):
        f.compute()


def restate_rows(path, lengths):
    """Give the chunks of the rows these lengths in the metadata alone."""
    metadata = json.loads((path / "zarr.json").read_text())
    axes = metadata["chunk_grid"]["configuration"]["chunk_shapes"]
    assert axes[0] != lengths
    axes[0] = lengths
    (path / "zarr.json").write_text(json.dumps(metadata))


def test_equal_lengths_may_be_listed_one_by_one(tmp_path):
    written(tmp_path)
    restate_rows(tmp_path, ROWS)
    assert_promises(W, rq.qr(tmp_path))


@pytest.mark.parametrize("lengths", [300, [300, 300, 300], [[300, 4]], [[300, 2], 300, 7], [[300, 10**15]]], ids=str)
def test_the_same_chunks_may_be_stated_otherwise_after_the_call(lengths, tmp_path):
    array = written(tmp_path, chunks=[[300] * 3, [2, 4]])
    X = as_array(array)
    restate_rows(tmp_path, lengths)
    np.testing.assert_array_equal(X.compute(), W)


@pytest.mark.parametrize("lengths", [450, [[300, 2], 301], [[300, 2]], [300, 200, 400], [[300, 2], 299, 1]], ids=str)
def test_other_chunks_after_the_call_are_refused(lengths, tmp_path):
    X = as_array(written(tmp_path, chunks=[[300] * 3, [2, 4]]))
    restate_rows(tmp_path, lengths)
    with pytest.raises(RuntimeError, match="has been replaced"):
        X.compute()


def test_only_opening_needs_zarrs_setting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = written("W")
    with zarr.config.set({"array.rectilinear_chunks": False}):
        assert_promises(W, rq.qr(array))
        with pytest.raises(ValueError, match=r"array\.rectilinear_chunks"):
            rq.qr("W")
