"""A layout that cannot be written is refused before anything is deleted."""

import re

import dask
import dask.array as da
import numpy as np
import pytest
from zarr.codecs import BloscCodec, ZstdCodec

import rhqr_dask as rq
from rhqr_dask._store import Layout, Member, layout
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import lazy
from tests.store.test_safety import RESULTS, snapshot

W = normal(900, 6)
IMPOSSIBLE = [
    ({"chunks": 10**13}, "chunk of .* has room for"),
    ({"chunks": (10, 10**13)}, "chunk of .* has room for"),
    ({"shards": 10**13}, "shard of .* has room for"),
    ({"chunks": 10, "shards": (10, 6 * 10**13)}, "shard of .* has room for"),
    ({"chunks": (1, 1), "shards": 10**6}, "would hold 6,000,000 chunks"),
    ({"compressor": BloscCodec(cname="snappy")}, "snappy.*another compressor"),
    ({"compressor": ZstdCodec(level=-(10**12))}, "another compressor"),
]


def unreadable(rows):
    return da.from_delayed(dask.delayed(pytest.fail)("it was read"), (rows, 6), float)


def advice(error):
    return {"chunks": int(re.search(r"Pass chunks=(\d+), for example, and no shards", str(error.value))[1])}


def test_an_impossible_layout_is_refused_before_any_work(place):
    rq.qr(W).to_zarr(place / "out", **place.options)
    before = place.snapshot("out")
    for options, message in IMPOSSIBLE:
        for rows in (900, np.nan):
            with pytest.raises(ValueError, match=message):
                rq.qr(unreadable(rows)).to_zarr(place / "out", overwrite=True, **options, **place.options)
    assert place.snapshot("out") == before


@pytest.mark.parametrize("options", [options for options, _ in IMPOSSIBLE[:5]])
def test_the_advice_works(options, tmp_path):
    with pytest.raises(ValueError) as error:
        rq.qr(W).to_zarr(tmp_path, **options)
    assert_promises(W, rq.qr(W).to_zarr(tmp_path, **advice(error)))


def test_the_room_is_that_of_a_worker(client, tmp_path):
    with pytest.raises(ValueError, match=r"takes 4\.47 GiB, but a task has room for 0\.93 GiB"):
        rq.qr(W).to_zarr(tmp_path, chunks=10**8)


def test_blosc_takes_no_chunk_above_2_gb(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "local_memory", lambda: 2**40)
    with pytest.raises(ValueError, match="that BloscCodec takes") as error:
        rq.qr(W).to_zarr(tmp_path, chunks=5 * 10**7, compressor="blosc")
    assert_promises(W, rq.qr(W).to_zarr(tmp_path, compressor="blosc", **advice(error)))


@pytest.mark.parametrize("rows", [10**6, 10**13])
def test_more_than_4_million_chunks_are_refused(rows):
    Q = Member(da.empty((rows, 6), chunks=(rows // 10, 6)), ("row", "basis"))
    with pytest.raises(ValueError, match=f"would have {6 * rows:,} chunks, and the limit is 4,000,000") as error:
        Layout.checked((1, 1), None, None).shapes(Q, None)
    assert Layout.checked(advice(error)["chunks"], None, None).shapes(Q, None).array == (rows, 6)


def test_unknown_rows_that_give_too_many_chunks_are_refused_before_anything_is_deleted(tmp_path):
    rq.qr(W).to_zarr(tmp_path)
    before = snapshot(tmp_path)
    X = lazy(normal(700_000, 6), (350_000, 6))
    f = rq.qr(X[X[:, 0] < 100])
    with pytest.raises(ValueError, match="would have 4,200,000 chunks") as error:
        f.to_zarr(tmp_path, chunks=(1, 1), overwrite=True)
    assert snapshot(tmp_path) == before
    assert f.to_zarr(tmp_path, overwrite=True, **advice(error)).Q.shape == X.shape


@pytest.mark.parametrize("kind", ["qr", "svd", "lstsq", "pca"])
def test_the_limit_holds_for_the_long_array_of_every_solver(kind, tmp_path, monkeypatch):
    RESULTS[kind]().to_zarr(tmp_path)
    before = snapshot(tmp_path)
    X = lazy(W, (100, 6))
    result = rq.lstsq(X.T, np.ones(6)) if kind == "lstsq" else getattr(rq, kind)(X)
    monkeypatch.setattr(layout, "MOST_CHUNKS", 8)
    with pytest.raises(ValueError, match="would have 9 chunks"):
        result.to_zarr(tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("options", [{"chunks": 5000}, {"chunks": (5000, 9)}, {"chunks": 2000, "shards": 8000}])
def test_a_chunk_may_be_larger_than_the_array(options, tmp_path):
    assert_promises(W, rq.qr(W).to_zarr(tmp_path, **options))
