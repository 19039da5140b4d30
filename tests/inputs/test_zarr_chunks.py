"""Decoding chunks without Zarr must give what Zarr gives."""

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, ZstdCodec
from zarr.storage import LocalStore, WrapperStore

import rhqr_dask as rq
from rhqr_dask._inputs.zarr import grid
from rhqr_dask._inputs.zarr.chunks import StoredChunks, read_through_zarr
from tests.matrices import normal

W = (10 * normal(300, 11)).round(1)
W[64:128] = 2  # these chunks are not written
LAYOUTS = {
    "defaults": {},
    "tiny chunks": {"chunks": (3, 11)},
    "large chunks": {"chunks": (2000, 11)},
    "uncompressed": {"compressors": None},
    "blosc": {"compressors": BloscCodec(), "dtype": "f4"},
    "gzip": {"compressors": GzipCodec(), "dtype": "i2"},
    "bytes": {"dtype": "i1"},
    "checksum": {"compressors": [ZstdCodec(checksum=True), Crc32cCodec()], "dtype": "c16"},
    "sharded": {"shards": (128, 8)},
    "in a group": {"name": "a/b", "shards": (128, 12), "compressors": Crc32cCodec()},
    "v2 blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "v2 zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    "v2 lz4": {"zarr_format": 2, "compressors": numcodecs.LZ4()},
}


def written(store, **options):
    array = zarr.create_array(store, shape=W.shape, **{"dtype": "f8", "chunks": (32, 4), "fill_value": 2} | options)
    array[...] = W
    return array


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.grid
def test_every_slice_equals_zarrs(layout, wrapped, tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "BATCH_CHUNKS", 7)
    array = written(WrapperStore(LocalStore(tmp_path)) if wrapped else tmp_path, **LAYOUTS[layout])
    chunks, expected = StoredChunks.of(array), array[...]
    assert (chunks.folder is None) == wrapped
    np.testing.assert_array_equal(chunks.read(np.s_[0:300, 0:11]), expected, strict=True)

    @given(st.integers(0, 300), st.integers(0, 300), st.integers(0, 11), st.integers(0, 11))
    def check(a, b, c, d):
        index = slice(*sorted([a, b])), slice(*sorted([c, d]))
        np.testing.assert_array_equal(chunks.read(index), expected[index], strict=True)
        np.testing.assert_array_equal(read_through_zarr(array, index), expected[index], strict=True)

    check()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[: len(data) // 2]])
def test_a_truncated_chunk_is_named(layout, damage, tmp_path):
    array = written(tmp_path, **LAYOUTS[layout])
    path = tmp_path / array.path / array.metadata.encode_chunk_key((0, 0))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"{path} is damaged"):
        rq.qr(array).R.compute()


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc()])
def test_a_valid_chunk_of_another_size_is_damaged(codec, tmp_path):
    array = written(tmp_path, zarr_format=2, compressors=codec)
    (tmp_path / "0.1").write_bytes(codec.encode(W[:16, :4].copy()))
    with pytest.raises(ValueError, match=r"0\.1 is damaged"):
        rq.qr(array).R.compute()
