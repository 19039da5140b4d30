"""The direct read of uncompressed Zarr must give what Zarr gives."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BytesCodec, TransposeCodec

import rhqr_dask as rq
from rhqr_dask._inputs import RawRows
from rhqr_dask._reads import chunk
from rhqr_dask._reads.loading import Batches
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import stored

W = normal(700, 6)
RAW = {
    "v3": {},
    "v2": {"zarr_format": 2},
    "in a group": {"name": "a/b"},
    "dotted keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "v3 read in Fortran order": {"config": {"order": "F"}},
    "complex": {"dtype": "c8"},
}
OTHER = {
    "compressed": {"compressors": "auto"},
    "column chunks": {"chunks": (64, 3)},
    "chunks wider than the array": {"chunks": (64, 8)},
    "sharded": {"shards": (128, 6)},
    "transposed": {"filters": [TransposeCodec(order=(1, 0))]},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "v2 big-endian": {"zarr_format": 2, "dtype": ">f8"},
    "v2 Fortran order": {"zarr_format": 2, "order": "F"},
}


def raw_rows(array, index):
    """What a task is handed for this slice, if that is read straight from the files."""
    batches = Batches({"key": [array, index]})
    return block if "key" in batches and isinstance(block := batches.take("key"), RawRows) else None


def written(path, **options):
    array = zarr.create_array(path, shape=W.shape, **{"dtype": "f8", "chunks": (64, 6), "compressors": None} | options)
    array[...] = W
    return array


@pytest.mark.parametrize("layout", RAW | OTHER)
def test_every_slice_equals_zarrs(layout, tmp_path):
    array = written(tmp_path, **(RAW | OTHER)[layout])
    assert_promises(array[...].astype(array.dtype.type), rq.qr(array))
    assert (raw_rows(array, np.s_[:, :]) is None) == (layout in OTHER)
    assert raw_rows(array, np.s_[::2, :]) is raw_rows(array, np.s_[:, :4]) is None

    @given(st.integers(0, 699), st.integers(1, 720), st.integers(1, 200))
    def check(first, count, step):
        rows, expected = raw_rows(array, np.s_[first : first + count, :]), array[first : first + count]
        np.testing.assert_array_equal(np.asarray(rows), expected, strict=True)
        for row, tile in zip(range(0, len(expected), step), rows.tiles(step), strict=True):
            np.testing.assert_array_equal(tile, expected[row : row + step])

    if layout in RAW:
        check()


def test_every_solver_copes_with_tiles_that_overwrite_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(chunk, "tile_rows", lambda *_: 16)
    square = normal(40, 40) + 20 * np.eye(40)
    tall, wide, b, A, v = (
        stored(X, tmp_path / str(i), (350, X.shape[1]), compressors=None)
        for i, X in enumerate([W, normal(40, 90), normal(40, 2), square, normal(40, 1)])
    )
    for method in ("reconstruct", "tsqr", "block"):
        f = rq.qr(tall, method=method, basis="orthonormal")
        assert_promises(W, f)
        assert f.to_zarr(tmp_path / method).to_zarr(tmp_path / f"{method}-again").diagnostics().backward_error < 1e-14
    assert_promises(2 * W[5:], rq.qr((2 * tall[5:]).rechunk(200)))
    np.testing.assert_allclose(rq.lstsq(tall, tall).x, np.eye(6), atol=1e-14)
    np.testing.assert_allclose(rq.lstsq(wide, b).x, np.linalg.lstsq(normal(40, 90), normal(40, 2))[0], atol=1e-14)
    np.testing.assert_allclose(rq.householder(tall).apply_inverse(tall)[6:], 0, atol=1e-13)
    np.testing.assert_allclose(square @ rq.gmres(A, v, rtol=1e-12)[0].compute(), normal(40, 1)[:, 0], atol=1e-10)


def test_a_file_that_changes_between_two_passes_of_a_task_is_noticed(tmp_path):
    array = written(tmp_path)
    opened = chunk.Chunk([raw_rows(array, np.s_[:, :])], [chunk.Span("W", 0, 6)], W.dtype, 0, 0, sparse=False)
    list(opened.tiles())
    array[5, 5] = 1
    with pytest.raises(RuntimeError, match="changed between two reads"):
        list(opened.tiles())


@pytest.mark.parametrize("opened", [str, da.from_zarr])
def test_qr_does_not_go_through_zarrs_buffers(opened, tmp_path, monkeypatch):
    written(tmp_path)
    source = opened(str(tmp_path))
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *_: pytest.fail("read through Zarr"))
    assert_promises(W, rq.qr(source))


def test_an_absent_chunk_is_the_fill_value(tmp_path):
    array = written(tmp_path, fill_value=2.0)
    (tmp_path / "c/1/0").unlink()
    assert (np.asarray(raw_rows(array, np.s_[:200, :]))[64:128] == 2).all()
    assert_promises(array[...], rq.qr(tmp_path))


@pytest.mark.parametrize("size", [64 * 48 - 8, 64 * 48 + 8])
def test_a_damaged_chunk_is_an_error(size, tmp_path):
    written(tmp_path)
    (tmp_path / "c/1/0").write_bytes(bytes(size))
    with pytest.raises(ValueError, match="c/1/0 is damaged"):
        rq.qr(tmp_path).compute()
