"""Whatever the stored chunks, a read fetches each stored byte once. A server on loopback counts the bytes."""

import contextlib
import io
import itertools
import math
import random
import shutil
import warnings
import zipfile
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

import rhqr_dask as rq
from rhqr_dask._inputs import Codec, as_array, chunking, turning, turns_in
from rhqr_dask._inputs.zarr import streams
from rhqr_dask._inputs.zarr.chunks import read_into
from rhqr_dask._inputs.zarr.raw import read_ranges
from rhqr_dask._models import affine
from tests.matrices import normal
from tests.servers import Fetches

pytestmark = pytest.mark.usefixtures("small_limits")

CODECS = {
    "zstd": {},
    "raw": {"compressors": None},
    "blosc": {"compressors": BloscCodec(blocksize=1024)},
    "gzip and checksum": {"compressors": [GzipCodec(level=1), Crc32cCodec()]},
    "zstd and checksum": {"compressors": [ZstdCodec(), Crc32cCodec()]},
    "v2 zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    "v2 lz4": {"zarr_format": 2, "compressors": numcodecs.LZ4()},
    "transposed": {"filters": [TransposeCodec(order=(1, 0))]},
    "sharded": {},
}

ENTRANCES = {
    "path": lambda url: url,
    "object": lambda url: zarr.open_array(url, mode="r"),
    "from_zarr": da.from_zarr,
    "from_zarr, scaled": lambda url: da.from_zarr(url) * 1.0,
}

_names = itertools.count()


def written(server, W, chunks, codec="zstd"):
    name = f"W{next(_names)}"
    shards = {"shards": (chunks[0] * 2, chunks[1] * 3)} if codec == "sharded" else {}
    array = zarr.create_array(
        server.folder / name, shape=W.shape, dtype=W.dtype, chunks=chunks, **CODECS[codec], **shards
    )
    array[...] = W
    return Fetches(server, name)


def assert_singular_values(s, W):
    np.testing.assert_allclose(
        s, np.linalg.svd(W.astype(float), compute_uv=False)[: len(s)], rtol=50 * np.finfo(W.dtype).eps
    )


def random_layout(*seeds):
    """A shape and its chunks. Each case of a grid gets layouts of its own, as its names go into the seed."""
    rng = random.Random(repr(seeds))
    long, short = rng.randint(6000, 20_000), rng.randint(5, 16)
    chunks = math.ceil(long / 2 ** rng.uniform(-0.3, 3)), rng.choice([1, 1, 2, 3, short])
    return ((short, long), chunks[::-1]) if rng.random() < 0.5 else ((long, short), chunks)


@pytest.mark.grid
@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("codec", CODECS)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(), dtype=st.sampled_from(["f4", "f8"]))
def test_random_zarr_layouts(server, entrance, codec, seed, dtype):
    shape, chunks = random_layout(entrance, codec, seed)
    store = written(server, W := normal(*shape).astype(dtype), chunks, codec)
    X = ENTRANCES[entrance](store.url)
    plan = rq.plan(X, solver="svd")
    with store.counting() as count:
        assert_singular_values(rq.svd(X).s.compute(), W)
    assert count.times <= 1.1 * plan.reads_for_r
    assert count.nbytes == pytest.approx(plan.fetched_for_r, rel=0.05)


@pytest.mark.grid
@pytest.mark.parametrize("codec", CODECS)
@settings(max_examples=5, phases=[Phase.generate])
@given(seed=st.integers(), step=st.integers(100, 5000), absent=st.booleans())
def test_any_chunks_of_a_local_array_have_zarrs_values(server, codec, seed, step, absent):
    shape, chunks = random_layout(codec, seed)
    store = written(server, normal(*shape), chunks, codec)
    if absent:
        store.files()[-1].unlink()
    array = zarr.open_array(store.path)
    X = as_array(da.from_zarr(array, chunks=(step, -1) if shape[0] > shape[1] else (-1, step)))
    np.testing.assert_array_equal(X.compute(), array[...], strict=True)


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_zarrs_default_layout_of_a_terabyte(server, entrance):
    """One column in each chunk, and many tasks to a slab. The number of slabs changes nothing but the work."""
    plans = []
    for slabs in (7, 12):
        store = written(server, W := normal(slabs * 7100, 8), (7100, 1))
        plans.append(rq.plan(X := ENTRANCES[entrance](store.url), basis="orthonormal"))
    assert plans[0].memory_per_task == plans[1].memory_per_task
    assert plans[0].scratch == plans[1].scratch < 0.6 * W.nbytes
    with store.counting() as count:
        Q, R = rq.qr(X, basis="orthonormal").to_zarr(server.folder / "out")
    assert count.nbytes == plans[1].fetched == 2 * store.nbytes
    assert max(Q.chunks[0]) * W[0].nbytes <= chunking.CHUNK_BYTES
    np.testing.assert_allclose(abs(R.compute()), abs(np.linalg.qr(W, mode="r")), atol=1e-11)
    np.testing.assert_allclose((Q @ R).compute(), W, atol=1e-13)


JOBS = {
    "R": lambda X: rq.qr(X).R.compute(),
    "persist": lambda X: rq.qr(X, basis="orthonormal").persist(),
    "lazy Q": lambda X: rq.qr(X, basis="sketch-orthonormal").Q.sum().compute(),
    "tsqr": lambda X: rq.qr(X, method="tsqr").Q.sum().compute(),
    "block": lambda X: rq.qr(X, method="block", block_size=8).Q.sum().compute(),
    "householder": lambda X: rq.householder(X).compute(),
    "pivoted": lambda X: rq.pivoted_qr(X).compute(),
    "svd": lambda X: rq.svd(X, k=3).compute(),
    "iterative svd": lambda X: rq.svd(X, k=2, method="iterative").s.compute(),
    "lstsq": lambda X: rq.lstsq(X, np.ones(12_000)).compute(),
    "summarize": rq.summarize,
    "pca": lambda X: rq.pca(X, 2),
}


@pytest.mark.grid
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("entrance", ["from_zarr(path).T", "arithmetic", "tall path"])
def test_a_stack_of_snapshots_is_fetched_once_however_many_reads_a_job_takes(server, entrance, job):
    W = normal(12_000, 24) * 0.8 ** np.arange(24)
    store = written(server, W, (12_000, 1)) if entrance == "tall path" else written(server, W.T, (1, 12_000))
    X = store.url if entrance == "tall path" else da.from_zarr(store.url).T
    with store.counting() as count:
        JOBS[job](X - 1 if entrance == "arithmetic" else X)
    assert count.nbytes == store.nbytes


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_the_bits_are_those_of_the_same_chunks_in_memory(server, entrance):
    store = written(server, W := normal(30_000, 12), (7001, 2))
    X = as_array(ENTRANCES[entrance](store.url))
    assert turns_in(X) and X.chunks == as_array(W).chunks
    for found, expected in zip(rq.qr(X).compute(), rq.qr(W).compute(), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_right_hand_side_in_long_chunks(server):
    W = normal(40_000, 12)
    store = written(server, W, (500, 12))
    zarr.create_array(server.folder / "b", shape=(40_000,), dtype="f8", chunks=(15_000,))[...] = b = normal(40_000, 1)[
        :, 0
    ]
    right = Fetches(server, "b")
    with right.counting() as count:
        x = rq.lstsq(store.url, right.url).x.compute()
    assert count.nbytes == right.nbytes
    assert rq.plan(store.url, solver="lstsq", b=right.url).fetched == store.nbytes + right.nbytes
    np.testing.assert_allclose(x, np.linalg.lstsq(W, b, rcond=None)[0], atol=1e-14)


def test_a_right_hand_side_that_is_computed_from_the_matrix(server):
    store = written(server, normal(50_000, 8), (10_000, 1))
    A = da.from_zarr(store.url)
    with store.counting() as count:
        x = rq.lstsq(A, A @ np.arange(8.0)).x.compute()
    assert count.nbytes == store.nbytes
    np.testing.assert_allclose(x, np.arange(8.0), atol=1e-13)


def test_raw_local_chunks_are_read_in_ranges_without_scratch(server):
    store = written(server, W := normal(30_000, 12), (20_000, 1), "raw")
    rq.qr(store.path).R.compute()
    plan = rq.plan(store.path, basis="orthonormal")
    with Fetches.counting_files() as count:
        R = rq.qr(store.path, basis="orthonormal").R.compute()
    assert plan.scratch == 0 and W.nbytes <= count.nbytes <= 1.02 * W.nbytes
    assert plan.fetched_for_r == pytest.approx(count.nbytes, rel=0.05)
    np.testing.assert_allclose(abs(R), abs(np.linalg.qr(W, mode="r")), atol=1e-11)


def test_nothing_is_read_beyond_a_short_range_of_a_raw_chunk(server):
    store = written(server, W := normal(40_000, 3), (20_000, 1), "raw")
    array, box = zarr.open_array(store.path), (slice(100, 150), slice(0, 3))
    counts = []
    for _ in range(10):  # the least counts, since other threads of this process read now and then
        with Fetches.counting_files() as count:
            rows = read_ranges(array, Path(store.path), box)
        counts.append(count.nbytes)
    assert np.array_equal(rows, W[box]) and min(counts) <= rows.nbytes + 500  # asking for the count is a read too


def test_a_file_may_give_a_range_in_several_pieces():
    class Trickling(io.BytesIO):
        def readinto(self, buffer):
            return super().readinto(buffer[:7])

    W = normal(5, 3, complex)
    file = Trickling(b"head" + W.tobytes())
    assert read_into(part := np.empty_like(W), file, 4) == W.nbytes and np.array_equal(part, W)
    assert read_into(part, file, 24) == W.nbytes - 20


FIELD = normal(40, 60 * 70).astype("f4").reshape(40, 60, 70) * np.linspace(1, 2, 40, dtype="f4")[:, None, None]


def _field(folder, chunks, suffix):
    dataset = xarray.Dataset({"sst": (("time", "lat", "lon"), FIELD)})
    name = f"field{next(_names)}{suffix}"
    if suffix == ".zarr":
        dataset.to_zarr(folder / name, consolidated=True, zarr_format=2, encoding={"sst": {"chunks": chunks}})
    else:
        dataset.to_netcdf(folder / name, encoding={"sst": {"chunksizes": chunks, "zlib": True}})
    return name


@pytest.mark.grid
@pytest.mark.parametrize("chunks", [(1, 60, 70), (7, 25, 31), (40, 60, 3), (40, 9, 9), (40, 60, 70)])
@pytest.mark.parametrize("dim", ["time", "lon", ("lat", "lon"), ("lon", "time")], ids=str)
@pytest.mark.parametrize("entrance", ["path", "lazy", "dask", "anomalies", "NetCDF path", "NetCDF lazy", "NetCDF dask"])
def test_a_field_in_any_chunks(server, entrance, dim, chunks):
    name = _field(server.folder, chunks, ".nc" if "NetCDF" in entrance else ".zarr")
    local = entrance in ("NetCDF lazy", "NetCDF dask")
    store = Fetches(server, name if "NetCDF" in entrance else f"{name}/sst")
    if "path" in entrance:
        X = f"{server.url}/{name}/sst"
    else:
        opened = {"engine": "h5netcdf"} if local else {"engine": "zarr", "consolidated": True}
        place = store.path if local else f"{server.url}/{name}"
        X = xarray.open_dataset(place, chunks=None if "lazy" in entrance else {}, **opened)["sst"]
        X = X - 0 if entrance == "anomalies" else X
    dims = [dim] if isinstance(dim, str) else list(dim)
    M = xarray.DataArray(FIELD, dims=("time", "lat", "lon")).transpose(*dims, ...).to_numpy().astype(float)
    M = M.reshape(math.prod(M.shape[: len(dims)]), -1)
    with store.counting() as count:
        p = rq.pca(X, 3, dim=dim)
    one_slab = dim == "time" and chunks == (1, 60, 70)  # which is turned once for both reads of a wide matrix
    assert count.times <= 1.1 * (2 if M.shape[0] < M.shape[1] and not one_slab else 1)
    _, s, Vh = np.linalg.svd(M - M.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(p.singular_values, s[:3], rtol=1e-6)
    np.testing.assert_allclose(abs(p.components.to_numpy().reshape(3, -1)), abs(Vh[:3]), atol=1e-5)
    scores = p.scores.to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(abs(scores), abs((M - M.mean(axis=0)) @ Vh[:3].T), atol=1e-3)


def test_a_users_graph_that_cuts_stored_chunks_is_reported_and_the_advice_works(server):
    store = written(server, normal(8000, 4), (4000, 2))
    X = da.from_zarr(store.url, chunks=(1000, 4)) * 2
    with pytest.warns(UserWarning, match=r"fetches it 4\.0 times.*chunks=\(4000, 2\)"):
        plan = rq.plan(X)
    for job in (rq.summarize, JOBS["R"]):
        with store.counting() as count, pytest.warns(UserWarning, match="fetches it 4.0 times"):
            job(X)
        assert count.nbytes == plan.fetched_for_r == 4 * store.nbytes
    with store.counting() as count, warnings.catch_warnings(action="error"):
        rq.summarize(da.from_zarr(store.url, chunks=(4000, 2)) * 2)
    assert count.nbytes == store.nbytes


def test_small_slices_that_share_a_task_are_no_cause_for_a_warning(server):
    store = written(server, normal(4096, 4), (512, 4))
    with store.counting() as count, warnings.catch_warnings(action="error"):
        X = da.from_zarr(store.url, chunks=(64, 2)) * 2
        rq.summarize(X)
    assert count.nbytes == store.nbytes == rq.plan(X).fetched_for_r


def test_the_plan_counts_only_the_part_that_is_used_and_guesses_nothing(server):
    store = written(server, normal(8000, 4), (1000, 4), "raw")
    assert rq.plan(da.from_zarr(store.url)[:2000]).fetched_for_r == store.nbytes // 4
    assert rq.plan(da.ones((8000, 4))).fetched is None
    assert rq.plan(np.ones((8000, 4))).fetched == 0
    assert "bytes fetched" in str(rq.plan(store.url)) and "bytes fetched" not in str(rq.plan(da.ones((8000, 4))))


STREAMED = ["zstd", "raw", "blosc", "gzip and checksum", "zstd and checksum", "v2 zlib"]


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("codec", STREAMED)
def test_one_huge_chunk_is_decoded_piece_by_piece(server, monkeypatch, codec, ranges):
    monkeypatch.setattr(streams, "PIECE_BYTES", 2**15)
    server.ranges = ranges
    store = written(server, W := normal(20_000, 5).round(2), (20_011, 6), codec)
    X = as_array(store.url)
    scanned = [block.nbytes for _, block in X.dask.layers[X.name].value.scan((slice(0, 20_000), slice(0, 5)))]
    assert sum(scanned) == W.nbytes and max(scanned) <= 2**14
    with store.counting() as count:
        np.testing.assert_array_equal(X.compute(), W)
    assert 1 <= count.times <= 1.01


@pytest.mark.parametrize("remote", [False, True])
def test_a_huge_chunk_in_a_zip_file_is_unpacked_once(server, monkeypatch, remote):
    monkeypatch.setattr(streams, "PIECE_BYTES", 2**15)
    monkeypatch.setattr(turning, "IN_MEMORY_BYTES", 2**24)
    store = written(server, W := normal(40_000, 5), (40_000, 5))
    archive = shutil.make_archive(store.path, "zip", store.path)
    unpacked, read = [], zipfile.ZipExtFile._read1
    monkeypatch.setattr(zipfile.ZipExtFile, "_read1", lambda *args: (unpacked.append(read(*args)), unpacked[-1])[1])
    np.testing.assert_array_equal(as_array(f"{store.url}.zip" if remote else archive).compute(), W)
    assert 1 <= sum(map(len, unpacked)) / store.nbytes <= 1.1


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize(
    "options", [{}, {"cname": "zstd", "shuffle": 2}, {"clevel": 0}, {"cname": "zlib", "shuffle": 0}]
)
def test_blosc_in_pieces_agrees_with_blosc(monkeypatch, options, threads):
    monkeypatch.setattr(streams, "PIECE_BYTES", 2**15)
    data = normal(100_003, 1).round(1)
    with contextlib.ExitStack() as stack:
        stack.callback(numcodecs.blosc.set_nthreads, numcodecs.blosc.set_nthreads(threads))
        encoded = np.frombuffer(numcodecs.Blosc(blocksize=2048, **options).encode(data), np.uint8)
    codec = Codec(numcodecs.Blosc(), False)
    stream = streams.decoded_stream(codec, lambda offset, length: encoded[offset : offset + length])
    assert stream.read() == data.tobytes() == bytes(numcodecs.Blosc().decode(encoded))


@pytest.mark.parametrize("rows", [20_000, 3000])
@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[: len(data) // 2], lambda data: b"x" * 40]
)
@pytest.mark.parametrize("codec", STREAMED)
def test_a_damaged_chunk_is_named(server, codec, damage, rows):
    store = written(server, normal(20_000, 12).round(2), (rows, 1), codec)
    path = store.files()[3]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"chunk .*{path.relative_to(store.path)} is damaged"):
        rq.qr(store.url).R.compute()


def test_a_bad_entry_is_found_at_its_own_row(server):
    W = normal(20_000, 6)
    W[17_123, 4] = np.nan
    with pytest.raises(ValueError, match="NaN at row 17123, column 4"):
        rq.qr(written(server, W, (9000, 1)).url).R.compute()
    with pytest.raises(ValueError, match="NaN at row 4, column 17123"):
        rq.svd(da.from_zarr(written(server, W.T, (1, 9000)).url)).s.compute()


def _variable(server, values, dims, chunks, **coords):
    dataset = xarray.Dataset({"X": (dims, values)}, coords)
    dataset.to_zarr(server.folder / "group", consolidated=True, zarr_format=2, encoding={"X": {"chunks": chunks}})
    return Fetches(server, "group/X")


VIEWS = {
    "renamed": lambda X: X.rename(row="sample"),
    "sliced": lambda X: X[1:],
    "sliced twice": lambda X: X[700:, 1:][50:-3],
    "all of that": lambda X: X[4321:].rename(row="sample", column="feature"),
}


@pytest.mark.parametrize("view", VIEWS)
def test_a_view_of_a_variable_on_file(server, view):
    store = _variable(server, W := normal(24_000, 8), ("row", "column"), (6000, 2))
    X = VIEWS[view](xarray.open_zarr(f"{server.url}/group", chunks=None)["X"])
    with store.counting() as count:
        s = rq.svd(X).s.compute()
    assert count.times == 1
    assert_singular_values(s, VIEWS[view](xarray.DataArray(W, dims=("row", "column"))).to_numpy())


def test_a_renamed_field_whose_coordinates_have_other_chunks(server):
    store = _variable(server, FIELD, ("time", "y", "x"), (1, 30, 35), lat=(("y", "x"), FIELD[0]))
    for chunks in (None, {}):
        X = xarray.open_zarr(f"{server.url}/group", chunks=chunks)["X"].rename(y="north", x="east")
        with store.counting() as count, warnings.catch_warnings(action="error"):
            p = rq.pca(X, 2, dim="time")
        assert count.times == 1
        assert_singular_values(p.singular_values, (FIELD - FIELD.mean(axis=0)).reshape(40, -1))


@pytest.mark.parametrize("chunks", [(6, 200), (1, 20_000)])
def test_a_variable_is_guarded_whichever_dimension_holds_the_samples(server, chunks):
    store = _variable(server, normal(6, 20_000), ("feature", "sample"), chunks)
    for dim in ("sample", "feature"):
        for out in (store.path, store.path / "inside"):
            with pytest.raises(ValueError, match="overlaps the input"):
                rq.pca(store.path, 2, dim=dim).to_zarr(out, overwrite=True)
    assert Fetches(server, "group/X").nbytes == store.nbytes
    X = xarray.open_zarr(store.path.parent, chunks=None)["X"]
    store.path.rename(server.folder / "moved")
    for dim in ("sample", "feature"):
        with pytest.raises(FileNotFoundError, match="is not there"), pytest.warns(UserWarning, match="absent"):
            rq.pca(X, 2, dim=dim)


def test_what_is_kept_from_read_to_read_is_not_kept_in_memory(monkeypatch):
    monkeypatch.undo()
    wide = zarr.create_array({}, shape=(16, 50_000_000), chunks=(16, 50_000), dtype="f8")
    (turn,) = turns_in(as_array(da.from_zarr(wide, chunks=(4, 50_000))))
    assert not turn.once
    tall = zarr.create_array({}, shape=(50_000_000, 16), chunks=(50_000, 16), dtype="f8")
    (turn,) = turns_in(as_array(da.from_zarr(tall, chunks=(50_000, 4)), panel=4))
    assert turn.once and turn.scratch_bytes(1) == tall.nbytes


def test_the_strips_of_a_transform_share_their_bundles(server, monkeypatch):
    monkeypatch.setattr(affine, "_WHOLE_ROWS_BYTES", 2**18)
    store = written(server, W := normal(8, 60_000), (8, 3000))
    p = rq.pca(W, 2)
    with store.counting() as count:
        scores = p.transform(da.from_zarr(store.url, chunks=(8, 1000))).compute()
    assert count.times == 1
    np.testing.assert_allclose(scores, p.scores.compute(), atol=1e-10)


def test_a_plan_for_a_graph_with_a_stored_scalar(server):
    (scalar := zarr.create_array(server.folder / "scalar", shape=(), dtype="f8"))[...] = 2
    store = written(server, normal(100, 3), (50, 3))
    assert rq.plan(da.from_zarr(store.url) * da.from_zarr(scalar)).fetched_for_r == store.nbytes


def test_a_field_on_a_web_server_that_lists_nothing(server):
    xarray.Dataset({"X": (("time", "y", "x"), FIELD)}).to_zarr(
        server.folder / "group", consolidated=False, zarr_format=2
    )
    with pytest.raises(ValueError, match="consolidate_metadata"):
        rq.pca(f"{server.url}/group/X", 2, dim="time")
    zarr.consolidate_metadata(server.folder / "group")
    assert rq.pca(f"{server.url}/group/X", 2, dim="time").components.dims == ("mode", "y", "x")
