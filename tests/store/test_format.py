import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from zarr.codecs import BloscCodec

import rhqr_dask as rq
from rhqr_dask._core.block_krylov import Convergence
from rhqr_dask._store import Contents, Layout, Member, Writing, read, write
from tests.checks import assert_promises
from tests.linalg.test_qr import LAYOUTS, METHODS, qr
from tests.matrices import DTYPES, normal
from tests.probes import stored

W = normal(1500, 10)
FIXTURES = Path(__file__).parent / "version1"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.grid
def test_round_trip(method, dtype, tmp_path):
    V = normal(1500, 10, dtype)
    f = qr(da.from_array(V, chunks=(400, 10)), method, basis="sketch-orthonormal", sketch="srht", seed=4)
    f.to_zarr(tmp_path)
    g = rq.open_zarr(tmp_path)
    Q, R = assert_promises(V, g)
    assert (g.method, g.basis) == (method, "sketch-orthonormal")
    assert np.array_equal(Q, f.Q.compute()) and np.array_equal(R, f.R.compute())
    assert np.array_equal(g.sketch(V).compute(), f.sketch(V).compute())
    assert g.diagnostics().backward_error is None
    assert g.diagnostics(source=V) == f.diagnostics()


@pytest.mark.filterwarnings("error")
def test_zarr_dask_and_xarray_open_it_without_us(tmp_path):
    Q, R = rq.qr(W).to_zarr(tmp_path).compute()
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "Q",
        "R",
        "chunk_fingerprints",
        "chunk_rows",
        "zarr.json",
    ]
    assert np.array_equal(zarr.open_group(tmp_path, mode="r")["R"][...], R)
    assert np.array_equal(da.from_zarr(tmp_path, "Q").compute(), Q)
    dataset = xarray.open_zarr(tmp_path)
    np.testing.assert_allclose(dataset.Q @ dataset.R, W, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "chunks"), LAYOUTS)
@pytest.mark.grid
def test_irregular_chunks(method, shape, chunks, tmp_path):
    V = normal(*shape)
    assert_promises(V, qr(da.from_array(V, chunks=chunks), method, basis="sketch-orthonormal").to_zarr(tmp_path))


@pytest.mark.parametrize("method", METHODS)
def test_unknown_chunk_sizes(method, tmp_path):
    X = da.from_array(W, chunks=(700, 10))
    f = qr(X[X[:, 0] > -1], method, basis="sketch-orthonormal").to_zarr(tmp_path)
    assert_promises(W[W[:, 0] > -1], f)
    assert f.diagnostics().backward_error < 1e-14


@pytest.mark.parametrize("method", ["reconstruct", "block"])
@pytest.mark.parametrize(
    ("options", "chunks", "shards"),
    [
        ({"chunks": 64}, (64, 10), None),
        ({"chunks": (999, 3), "compressor": "zstd"}, (999, 3), None),
        ({"chunks": 50, "shards": 550, "compressor": BloscCodec(cname="lz4")}, (50, 10), (550, 10)),
        ({"chunks": (50, 2), "shards": (100, 4), "compressor": "gzip"}, (50, 2), (100, 4)),
    ],
)
@pytest.mark.grid
def test_chunks_shards_and_compressors(client, method, options, chunks, shards, tmp_path):
    assert_promises(W, qr(da.from_array(W, chunks=(400, 10)), method, 4).to_zarr(tmp_path, **options))
    Q = zarr.open_array(tmp_path / "Q")
    assert (Q.chunks, Q.shards, len(Q.compressors)) == (chunks, shards, 1 + ("compressor" in options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunks": 0}, "too small"),
        ({"chunks": (1, 2, 3)}, "pair"),
        ({"chunks": 64, "shards": 100}, "multiple"),
        ({"compressor": "rar"}, "'zstd'"),
    ],
)
def test_a_bad_layout_writes_nothing(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        rq.qr(W).to_zarr(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_persisted_and_stored_results_can_be_written(client, tmp_path):
    f = rq.qr(stored(W, tmp_path / "W", (400, 10)), method="tsqr", basis="sketch-orthonormal")
    first = f.persist().to_zarr(tmp_path / "a")
    assert_promises(W, rq.open_zarr(tmp_path / "a").to_zarr(tmp_path / "b", chunks=99))
    assert np.array_equal(rq.open_zarr(tmp_path / "b").Q.compute(), first.Q.compute())


def test_a_store_in_memory_works_in_one_process_and_is_refused_on_a_cluster(request):
    assert_promises(W, rq.qr(W).to_zarr(zarr.storage.MemoryStore()))
    request.getfixturevalue("client")
    with pytest.raises(OSError, match="all workers share"):
        rq.qr(W).to_zarr(zarr.storage.MemoryStore())


def test_a_lost_chunk_does_not_read_as_zeros(tmp_path):
    f = rq.qr(da.from_array(W, chunks=(400, 10))).to_zarr(tmp_path)
    (tmp_path / "Q/c/1/0").unlink()
    with pytest.raises(ValueError, match=r"Q/c/1/0 of .* is missing"):
        f.diagnostics()


@pytest.mark.parametrize(("method", "sketch"), [("reconstruct", "sparse"), ("tsqr", "srht"), ("block", "gaussian")])
def test_version_1_opens_and_sketches_as_it_did(method, sketch):
    """The stores were written with sketch_size=32, seed=7 and row chunks of 40. Never write them again."""
    f = rq.open_zarr(FIXTURES / f"{method}-{sketch}.zarr")
    assert (f.method, f.basis) == (method, "sketch-orthonormal")
    assert_promises(np.vander(np.arange(80) / 64, 2), f)


def test_version_2_opens():
    """The stores were written from the same matrix and options as those of version 1. Never write them again."""
    V, folder = np.vander(np.arange(80) / 64, 2), FIXTURES.parent / "version2"
    for name in ("qr", "qr-sharded"):
        assert_promises(V, rq.open_zarr(folder / f"{name}.zarr"))
    U, s, Vh = rq.open_zarr(folder / "svd.zarr").compute()
    np.testing.assert_allclose(U * s @ Vh, V, atol=1e-14)
    np.testing.assert_allclose(rq.open_zarr(folder / "lstsq.zarr").x, [2, 3])


def test_convergence_is_kept_as_valid_json_and_not_compared(tmp_path):
    def store(convergence):
        members = {name: Member(da.ones(3), ("mode",)) for name in ("a", "b")}
        contents = Contents("svd", members, None, da.ones((1, 3), dtype="u8"), {}, convergence=convergence)
        how = Writing(overwrite=False, resume=True, storage_options=None, progress=False)
        write(contents, tmp_path, Layout(None, None, None), how)
        return read(tmp_path, None).header.convergence

    convergence = Convergence(4, np.array([0.1, np.inf, np.nan]), np.array([1e-300, -np.inf, 0]))
    np.testing.assert_equal(store(convergence), convergence)
    json.loads((tmp_path / "zarr.json").read_text(), parse_constant=pytest.fail)
    np.testing.assert_equal(store(None), convergence)


def _edit_header(path, **changes):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["rhqr_dask"].update(changes)
    (path / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("changes", "message"), [({"format_version": 4}, "version 4.*Upgrade"), ({"complete": False}, "unfinished.*resume")]
)
def test_unfinished_and_newer_stores_are_refused(changes, message, tmp_path):
    path = shutil.copytree(FIXTURES / "reconstruct-sparse.zarr", tmp_path / "copy")
    _edit_header(path, **changes)
    with pytest.raises(ValueError, match=message):
        rq.open_zarr(path)


def test_other_things_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing at"):
        rq.open_zarr(tmp_path / "missing")
    assert not (tmp_path / "missing").exists()
    stored(W, tmp_path / "W", (400, 10))
    with pytest.raises(ValueError, match="not written by rhqr_dask"):
        rq.open_zarr(tmp_path / "W")
