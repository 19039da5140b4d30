"""What is not as it was written is named, never returned, and written again on resuming."""

import asyncio
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import dask
import numpy as np
import pytest
import zarr
from zarr.abc.store import RangeByteRequest, Store
from zarr.storage import LocalStore

import rhqr_dask as rq
from rhqr_dask._inputs import input_of
from rhqr_dask._store import find_damage
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import lazy, stored
from tests.store.test_format import FIXTURES
from tests.store.test_resume import assert_same, interrupted

W = normal(2400, 6)
LAYOUTS = [{}, {"compressor": "zstd"}, {"chunks": 100, "shards": 600}]
DAMAGE = {
    "flipped": lambda data: data[:20] + bytes([data[20] ^ 1]) + data[21:],
    "emptied": lambda data: b"",
    "zeroed": lambda data: bytes(len(data)),
    "deleted": None,
}


def harm(place, key, kind):
    place.remove(key) if kind == "deleted" else place.write(key, DAMAGE[kind](place.read(key)))


KEYS = ["Q/c/1/0", "R/c/0/0", "Q/checksums"]
ON_S3 = [("s3", "flipped", KEYS[0]), ("s3", "deleted", KEYS[1]), ("s3", "emptied", KEYS[0])]


@pytest.mark.parametrize(("place", "kind", "key"), [*product(["local"], DAMAGE, KEYS), *ON_S3], indirect=["place"])
@pytest.mark.grid
def test_damage_is_named_and_mended_as_the_error_says(place, kind, key):
    f = rq.qr(lazy(W, (600, 6)))
    expected = f.to_zarr(place / "out", **place.options).compute()
    harm(place, f"out/{key}", kind)
    with pytest.raises(ValueError, match=f"{key} .*(missing|damaged)"):
        rq.open_zarr(place / "out", **place.options).compute()
    assert find_damage(place / "out", place.options["storage_options"]) == ([key], 2)
    if kind not in ("deleted", "emptied"):
        place.remove(f"out/{key}")
    assert_same(f.to_zarr(place / "out", resume=True, **place.options), expected)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_plain_zarr_checks_too_and_a_chunk_in_the_wrong_place_is_found(layout, tmp_path):
    rq.qr(lazy(W, (600, 6))).to_zarr(tmp_path, **layout)
    (path := tmp_path / "Q/c/1/0").write_bytes(DAMAGE["flipped"](path.read_bytes()))
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_array(tmp_path / "Q")[...]
    shutil.copy(tmp_path / "Q/c/0/0", path)
    with pytest.raises(ValueError, match=r"Q/c/1/0 .*damaged"):
        rq.open_zarr(tmp_path).Q.compute()


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("place", ["local"], indirect=True)
@pytest.mark.grid
def test_resuming_writes_a_finished_chunk_again(place, kind, layout, tmp_path):
    f = rq.qr(stored(W, tmp_path / "W", (600, 6)))
    with dask.config.set(scheduler="synchronous"):
        for i in range(4):
            assert interrupted(f, tmp_path / "out", until=f"Q/c/{i}/0", overwrite=True, **layout)
            if len(done := sorted((tmp_path / "out/Q").glob("c/*/0"))) > 1:
                break
    harm(place, done[0].relative_to(tmp_path), kind)
    written = done[1].stat().st_mtime_ns
    assert_same(f.to_zarr(tmp_path / "out", resume=True, **layout), f.compute())
    assert done[1].stat().st_mtime_ns == written


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_noticed_in_a_read_of_part_of_a_shard(place, kind):
    f = rq.qr(lazy(W, (600, 6))).to_zarr(place / "out", chunks=100, shards=600, **place.options)
    Q = input_of(f.Q)
    assert np.array_equal(Q[600:700, 0:6], f.Q.compute()[600:700])
    harm(place, "out/Q/c/1/0", kind)
    with pytest.raises(ValueError, match=r"missing|damaged"):
        Q[600:700, 0:6]


class Vanishing(LocalStore):
    """Its shards go between the read of their index, which is at their end, and the read of their chunks."""

    async def get(self, key, prototype=None, byte_range=None):
        if isinstance(byte_range, RangeByteRequest):
            await self.delete(key)
        return await super().get(key, prototype, byte_range)


def test_a_shard_that_goes_while_it_is_read_is_named(tmp_path):
    rq.qr(lazy(W, (600, 6))).to_zarr(tmp_path, chunks=100, shards=600)
    with pytest.raises(ValueError, match=r"Q/c/1/0 of .* is missing"):
        input_of(rq.open_zarr(Vanishing(tmp_path)).Q)[600:700, 0:6]


@pytest.mark.skipif(not hasattr(Store, "get_ranges_sync"), reason="this Zarr has no synchronous pipeline")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_zarrs_synchronous_pipeline_is_recorded_and_checked(layout, tmp_path):
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        f = rq.qr(lazy(W, (600, 6))).to_zarr(tmp_path, **layout)
        assert_promises(W, f)
        assert find_damage(tmp_path, None).keys == []
        (tmp_path / "Q/c/1/0").unlink()
        with pytest.raises(ValueError, match=r"Q/c/1/0 of .* is missing"):
            input_of(f.Q).array[600:700]


@pytest.mark.parametrize("key", ["Q/c/0/0", "R/c/0/0"])
def test_a_lost_chunk_of_version_1_is_named(key, tmp_path):
    path = shutil.copytree(FIXTURES / "reconstruct-sparse.zarr", tmp_path / "copy")
    assert find_damage(path, None) == ([], 1)
    (path / key).unlink()
    assert find_damage(path, None) == ([key], 1)
    with pytest.raises(ValueError, match=f"{key} of .* is missing"):
        rq.open_zarr(path).compute()


class Stalling(LocalStore):
    """Its write of one chunk is under way until it is told to land."""

    def __init__(self, root, key=None, **options):
        super().__init__(root, **options)
        self.key = key
        self.waiting, self.land = threading.Event(), threading.Event()

    async def set(self, key, value):
        if key == self.key:
            self.waiting.set()
            await asyncio.to_thread(self.land.wait, 60)
        await super().set(key, value)


@pytest.mark.parametrize("key", ["Q/c/1/0", "R/c/0/0"])
def test_a_late_write_of_a_replaced_run_is_detected_on_opening(key, tmp_path):
    store, f = Stalling(tmp_path / "out", key), rq.qr(stored(W, tmp_path / "W", (600, 6)))
    with ThreadPoolExecutor(1) as pool:
        old = pool.submit(rq.qr(lazy(W[::-1], (600, 6))).to_zarr, store)
        store.waiting.wait(60)
        time.sleep(0.5)  # its other writes end
        f.to_zarr(tmp_path / "out", overwrite=True)
        store.land.set()
        with pytest.raises(OSError, match="only one run"):
            old.result()
    with pytest.raises(ValueError, match=r"Another run wrote.*resume=True"):
        rq.open_zarr(tmp_path / "out")
    # Had the late writer been killed before it could say so, the chunk would still not pass.
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy", ignore=shutil.ignore_patterns("unfinished"))
    with pytest.raises(ValueError, match=r"[QR]/c.* damaged"):
        rq.open_zarr(copy).compute()
    assert_promises(W, f.to_zarr(tmp_path / "out", resume=True))
    assert not (tmp_path / "out/unfinished").exists()


def test_a_late_write_before_the_next_run_ends_is_written_over(tmp_path):
    first, second = Stalling(tmp_path / "out", "R/c/0/0"), Stalling(tmp_path / "out", "Q/c/1/0")
    with ThreadPoolExecutor(2) as pool:
        old = pool.submit(rq.qr(lazy(2 * W, (600, 6))).to_zarr, first)
        first.waiting.wait(60)
        new = pool.submit(rq.qr(lazy(W, (600, 6))).to_zarr, second, overwrite=True)
        second.waiting.wait(60)
        first.land.set()
        assert "only one run" in str(old.exception())
        second.land.set()
        assert_promises(W, new.result())


def test_a_changed_shape_is_damage(tmp_path):
    f = rq.qr(lazy(W, (600, 6)))
    f.to_zarr(tmp_path)
    (path := tmp_path / "Q/zarr.json").write_text(path.read_text().replace("2400", "2399"))
    assert find_damage(tmp_path, None)[0] == ["Q/zarr.json"]
    with pytest.raises(ValueError, match=r"Q/zarr\.json .*damaged"):
        rq.open_zarr(tmp_path)
    path.unlink()
    assert_promises(W, f.to_zarr(tmp_path, resume=True))


SOLVED = {
    "svd": lambda A: rq.svd(A),
    "svd of k": lambda A: rq.svd(A, k=2),
    "wide svd": lambda A: rq.svd(A.T * (1 + 1j)),
    "persisted svd": lambda A: rq.svd(A).persist(),
    "svd of filtered rows": lambda A: rq.svd(A[A[:, 0] > 0]),
    "svd in memory": lambda A: rq.svd(A.persist()),
    "lstsq": lambda A: rq.lstsq(A, W[:, 0] ** 2),
    "sketched lstsq": lambda A: rq.lstsq(A, W[:, :2] ** 2, method="sketched"),
    "wide lstsq": lambda A: rq.lstsq(A.T, np.arange(6.0)),
}


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.grid
def test_results_of_svd_and_lstsq_resume_after_a_stop_at_any_write(name, tmp_path):
    A, limit = stored(W, tmp_path / "W", (800, 6)), 0
    with dask.config.set(scheduler="synchronous"):
        expected = SOLVED[name](A).compute()
        while interrupted(SOLVED[name](A), path := tmp_path / str(limit), limit=limit):
            found = SOLVED[name](A).to_zarr(path, resume=True)
            assert type(found) is type(expected)
            assert_same(found, expected)
            limit += 7
        assert_same(rq.open_zarr(path), expected)
        assert limit > 15 and zarr.open_group(path).attrs["complete"]
        with pytest.raises(ValueError, match="Cannot resume"):
            SOLVED[name](2 * A).to_zarr(path, resume=True)


def test_another_right_hand_side_is_not_resumed(tmp_path):
    for A, name in [(stored(W, tmp_path / "W", (800, 6)), "tall"), (stored(W.T, tmp_path / "V", (6, 800)), "wide")]:
        rq.lstsq(A, np.ones(len(A))).to_zarr(tmp_path / name)
        with pytest.raises(ValueError, match="other values"):
            rq.lstsq(A, np.arange(1.0, len(A) + 1)).to_zarr(tmp_path / name, resume=True)


def test_computed_and_edited_results_are_stored_as_they_are(tmp_path):
    result = rq.svd(W)
    for i, other in enumerate([result.compute(), result._replace(s=2 * result.s)]):
        assert_same(other.to_zarr(tmp_path / str(i)), dask.compute(*other))
        with pytest.raises(ValueError, match="source is unknown"):
            other.to_zarr(tmp_path / str(i), resume=True)
