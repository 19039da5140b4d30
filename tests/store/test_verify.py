"""to_zarr(verify=True): its figures, its reads, and what a broken promise does."""

import json
import re
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from zarr.storage import LocalStore

import rhqr_dask as rq
from rhqr_dask._jobs import memory, routes
from rhqr_dask._kernels import arrays
from rhqr_dask._reads import groups
from tests.matrices import hard, normal
from tests.probes import CountingScheduler, counted, lazy, stored
from tests.store.verifying import assert_measured, defeating

W = normal(1200, 6)
BASES = ["conditioned", "sketch-orthonormal", "orthonormal"]
IN_HAND = [{"method": method, "basis": basis} for method in ("reconstruct", "tsqr") for basis in BASES]
IN_HAND += [{"basis": "orthonormal"}]
BLOCK = [{"method": "block", "block_size": 4, "basis": basis} for basis in BASES]


def named(options):
    return "-".join(map(str, options.values()))


@pytest.fixture(autouse=True)
def in_order(monkeypatch):
    monkeypatch.setattr(routes, "_LEAST", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


class WatchedStore(LocalStore):
    """Counts the reads of the chunks of Q."""

    def __init__(self, root, *, read_only=False):
        super().__init__(root, read_only=read_only)
        self.reads = Counter()

    async def get(self, key, *args, **kwargs):
        value = await super().get(key, *args, **kwargs)
        if key.startswith("Q/c/") and value is not None:
            self.reads[key] += 1
        return value


def compare_with_a_plain_run(values, X, folder, options, **layout):
    """Checks the bits and the figures. Returns the added reads of W and of Q."""
    X, log = counted(X, folder)
    plain = rq.qr(X, **options).to_zarr(folder / "plain", **layout)
    usual = log.counts()
    log.clear()
    store = WatchedStore(folder / "verified")
    f = rq.qr(X, **options).to_zarr(store, verify=True, **layout)
    added = set((log.counts() - usual).values()), set(store.reads.values())
    assert plain.measured is None and not (folder / "verified/unfinished").exists()
    assert all(map(np.array_equal, f.compute(), plain.compute()))
    assert_measured(values, f)
    return added


@pytest.mark.parametrize("options", IN_HAND + BLOCK, ids=named)
@pytest.mark.grid
def test_only_block_rhqr_reads_again(options, tmp_path):
    V = normal(1200, 6, np.float32)
    added = compare_with_a_plain_run(V, lazy(V, (300, 6)), tmp_path, options)
    assert added == (({1}, {1}) if options in BLOCK else (set(), set()))
    f = rq.open_zarr(tmp_path / "verified")
    for own, again in zip(f.measured, f.diagnostics(source=V), strict=True):
        assert own is None or own == pytest.approx(again, rel=1e-7)


def _unknown_sizes(V):
    X = lazy(V, (300, V.shape[1]))
    return X[X[:, 0] > -99]


def _sparse(V):
    return lazy(V, (400, V.shape[1])).map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0)))


INPUTS = {
    "unknown sizes": (W, _unknown_sizes),
    "sparse": (np.where(W > 1, W, 0), _sparse),
    "column chunks": (W, lambda V: lazy(V, (500, 2))),
    "small chunks": (W, lambda V: lazy(V, (100, 6))),
    "empty chunks": (W, lambda V: lazy(V, ((0, 600, 0, 600, 0), (6,)))),
    "wide": (normal(20, 50), lambda V: lazy(V, (8, 50))),
    "no rows": (W[:0], lambda V: lazy(V, -1)),
    "no columns": (W[:, :0], lambda V: lazy(V, (600, -1))),
    "complex": (normal(1200, 6, np.complex128), lambda V: lazy(V, (400, 6))),
    "complex64": (hard("rank 5", 1200, 8, np.complex64), lambda V: lazy(V, (400, 8))),
    "integers": ((9 * W).astype(int), lambda V: lazy(V, (400, 6))),
    "rank-deficient": (hard("duplicates", 1200, 6), lambda V: lazy(V, (400, 6))),
    "zero columns": (hard("zero columns", 1200, 6), lambda V: lazy(V, (400, 6))),
    "scaled": (hard("scaled and dependent", 1200, 8), lambda V: lazy(V, (400, 8))),
}


@pytest.mark.parametrize("options", [IN_HAND[1], IN_HAND[4], IN_HAND[6]], ids=named)
@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.grid
def test_every_kind_of_input_is_measured_in_hand(kind, options, tmp_path):
    V, make = INPUTS[kind]
    assert compare_with_a_plain_run(V, make(V), tmp_path, options) == (set(), set())


@pytest.mark.parametrize(
    "layout", [{"chunks": 170}, {"chunks": (700, 2)}, {"chunks": 125, "shards": 500}, {"compressor": "zstd"}], ids=named
)
def test_every_layout_is_measured_in_hand(layout, tmp_path):
    assert compare_with_a_plain_run(W, lazy(W, (150, 6)), tmp_path, IN_HAND[1], **layout) == (set(), set())


@pytest.mark.parametrize("compressors", [None, "auto"])
@pytest.mark.parametrize("sketch", ["srht", "gaussian"])
@pytest.mark.grid
def test_chunks_of_many_tiles_that_q_overwrites(compressors, sketch, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "TILE_BYTES", 2**8)
    V = normal(1200, 8, np.float32)
    X = stored(V, tmp_path / "W", (600, 8), compressors=compressors)
    f = rq.qr(X, basis="sketch-orthonormal", sketch=sketch)
    assert_measured(V, g := f.to_zarr(tmp_path / "out", verify=True))
    assert all(map(np.array_equal, g.compute(), f.to_zarr(tmp_path / "plain").compute()))


def test_the_figures_are_stored_and_belong_to_the_fields(place):
    f = rq.qr(W).to_zarr(place / "out", verify=True, **place.options)
    header = json.loads(place.read("out/zarr.json"))["attributes"]["rhqr_dask"]
    assert header["format_version"] == 2 and header["measured"] == f.measured._asdict() and "verify" not in header
    opened = rq.open_zarr(place / "out", **place.options)
    assert opened.measured == opened.persist().measured == f.measured
    assert f"cond {f.measured.cond:.3g}" in opened._repr_html_() and str(opened.measured).count(" ok") == 2
    opened.Q = 2 * opened.Q
    assert opened.measured is None and opened.persist().measured is None and rq.qr(W).measured is None
    assert rq.qr(W).to_zarr(place / "out", overwrite=True, **place.options).measured is None


def test_a_persisted_result_is_read_once_and_an_opened_one_has_no_source(tmp_path):
    X, log = counted(lazy(W, (300, 6)), tmp_path)
    f = rq.qr(X, method="tsqr", basis="sketch-orthonormal").persist()
    log.clear()
    g = f.to_zarr(store := WatchedStore(tmp_path / "out"), verify=True)
    assert log.reads() == 1 and set(store.reads.values()) == {1}
    assert_measured(W, g)
    copy = rq.open_zarr(tmp_path / "out").to_zarr(tmp_path / "copy", verify=True, chunks=500)
    assert copy.measured == g.measured._replace(backward_error=None) and "no source" in str(copy.measured)


def test_a_source_that_changed_after_persist_is_named(tmp_path):
    f = rq.qr(stored(W, tmp_path / "W", (400, 6))).persist()
    zarr.open_array(tmp_path / "W")[700, 1] += 1e-9
    with pytest.raises(np.linalg.LinAlgError, match=r"backward_error is .* W has changed .* restore it .*resume=True"):
        f.to_zarr(tmp_path / "out", verify=True)
    zarr.open_array(tmp_path / "W")[700, 1] = W[700, 1]
    assert_measured(W, f.to_zarr(tmp_path / "out", resume=True))


SUBNORMAL = (W * [1, 1, 1, 1, 1e-44, 1]).astype("f4")


def test_a_subnormal_column_is_named_and_not_blamed_on_the_sketch(tmp_path):
    with pytest.raises(np.linalg.LinAlgError, match=r"too small for float32 .*: 4\. Scale them up") as caught:
        rq.qr(SUBNORMAL).to_zarr(tmp_path, verify=True)
    assert "seed" not in str(caught.value)
    V = SUBNORMAL * np.array([1, 1, 1, 1, 2**100, 1], "f4")
    assert_measured(V, rq.qr(V).to_zarr(tmp_path, verify=True, overwrite=True))


def test_a_copy_without_w_does_not_vouch_for_the_backward_error(tmp_path):
    rq.qr(SUBNORMAL).to_zarr(tmp_path / "plain")
    copy, out = rq.open_zarr(tmp_path / "plain"), tmp_path / "out"
    assert copy.to_zarr(out, verify=True).measured.backward_error is None
    with pytest.raises(np.linalg.LinAlgError, match="backward_error is"):
        rq.qr(SUBNORMAL).to_zarr(out, resume=True, verify=True)
    with pytest.raises(ValueError, match=r"has no W.*overwrite=True without resume"):
        copy.to_zarr(out, resume=True)
    assert copy.to_zarr(out, overwrite=True).measured is None


@pytest.mark.parametrize("method", [None, "tsqr"])
def test_one_constant_column_raises_no_false_alarm(method, tmp_path):
    f = rq.qr(np.ones((50_000, 1)), basis="sketch-orthonormal", seed=4, method=method).to_zarr(tmp_path, verify=True)
    Z = f.sketch(np.repeat(f.Q.compute(), 2, axis=1)).compute()[:, 0]
    for figures in (f.measured, f.diagnostics()):
        assert figures.ok and figures.sketch_orthogonality_loss == pytest.approx(abs(Z @ Z - 1), abs=4e-15)


def test_a_result_made_by_hand_is_refused_before_any_write(tmp_path):
    changed = rq.qr(W)
    changed.R = 2 * changed.R
    for f in (changed, rq.Factorization(*rq.qr(W))):
        with pytest.raises(ValueError, match=r"by hand.*Leave out verify=True"):
            f.to_zarr(tmp_path / "out", verify=True)
    assert not (tmp_path / "out").exists()
    rq.qr(W).to_zarr(tmp_path / "out", verify=True)
    with pytest.raises(ValueError, match=r"by hand.*overwrite=True"):
        changed.to_zarr(tmp_path / "out", resume=True)
    assert changed.to_zarr(tmp_path / "out", overwrite=True).measured is None


def test_rows_that_could_not_be_measured_are_refused_before_any_write(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "local_memory", lambda: 4e6)
    V = normal(2000, 96)
    with pytest.raises(MemoryError, match="To verify whole rows") as caught:
        rq.qr(lazy(V, (2000, 8)), method="block", block_size=8).to_zarr(tmp_path / "out", verify=True)
    assert not (tmp_path / "out").exists()
    rows = int(re.search(r"at most (\d+) rows", str(caught.value))[1])
    f = rq.qr(lazy(V, (rows, 32)), method="block")
    assert f.to_zarr(tmp_path / "out", verify=True).measured.ok


def follow_advice(error, X, out, **options):
    """Runs the call that the message gives, with the user's own arguments in place of the dots."""
    call = re.search(r"again with (qr\(.*\)), or", str(error))[1]
    call = call.replace("qr(...", "qr(X, **options").replace("to_zarr(...", "to_zarr(out")
    return eval(call, {"qr": rq.qr, "X": X, "out": out, "options": options})


@pytest.mark.parametrize("options", [*IN_HAND[:4], BLOCK[0], BLOCK[2]], ids=named)
@pytest.mark.grid
def test_a_matrix_that_defeats_the_sketch(options, tmp_path):
    V = defeating(1200, 6, 600, **options)
    X = stored(V, tmp_path / "W", (600, 6))
    out = tmp_path / "out"
    plain = rq.qr(X, **options).to_zarr(tmp_path / "plain").diagnostics()
    figure = "orthogonality_loss" if options["basis"] == "orthonormal" else "cond"
    for arguments in ({"verify": True}, {"resume": True}, {"resume": True, "overwrite": True}):
        with pytest.raises(np.linalg.LinAlgError, match=rf"left incomplete: {figure} is .*seed=1\)") as caught:
            rq.qr(X, **options).to_zarr(out, **arguments)
        header = zarr.open_group(out).attrs["rhqr_dask"]
        assert not header["complete"] and header["measured"][figure] == pytest.approx(getattr(plain, figure), rel=0.02)
    with pytest.raises(ValueError, match="unfinished, because it breaks a promise") as refused:
        rq.open_zarr(out)
    assert str(refused.value).endswith(str(caught.value).split("incomplete: ")[1])
    with pytest.raises(FileExistsError, match="another path, or replace it"):
        rq.qr(X, seed=1, **options).to_zarr(out)
    assert_measured(V, follow_advice(caught.value, X, out, **options))


def test_a_sketch_that_is_too_small_is_named(tmp_path):
    V = normal(1200, 60)
    with pytest.warns(UserWarning, match="may exceed 4"), pytest.raises(np.linalg.LinAlgError) as caught:
        rq.qr(V, sketch_size=120, seed=4).to_zarr(tmp_path, verify=True)
    assert "seed=5, sketch_size=256" in str(caught.value) and "--seed 5 --sketch-size 256" in str(caught.value)
    assert_measured(V, follow_advice(caught.value, V, tmp_path))


def _unseen_column(size):
    """A matrix whose last column has a sketch of exactly zero, because two columns of a small Omega are equal."""
    options = {"sketch_size": 18}
    Psi = rq.qr(np.zeros((1200, 2)), **options).sketch(np.eye(1200)).compute()
    _, first, inverse = np.unique(Psi.T, axis=0, return_index=True, return_inverse=True)
    twin = np.flatnonzero(first[inverse.ravel()] != np.arange(1200))[0]
    V = np.c_[W[:, 0], np.zeros(1200)]
    V[[twin, first[inverse.ravel()[twin]]], 1] = size, -size
    return V, options


@pytest.mark.parametrize("persist", [False, True])
@pytest.mark.parametrize(
    ("size", "words"), [(1e-200, "backward_error is 1,"), (1e150, "cond is nan"), (1e300, "is nan")]
)
@pytest.mark.grid
def test_a_column_that_the_sketch_cannot_see(size, words, persist, tmp_path):
    """Its squares underflow, those of its Q overflow, or Q itself does."""
    V, options = _unseen_column(size)
    f = rq.qr(V, **options)
    with pytest.raises(np.linalg.LinAlgError, match=words):
        (f.persist() if persist else f).to_zarr(tmp_path, verify=True)
    header = json.loads((tmp_path / "zarr.json").read_text(), parse_constant=pytest.fail)["attributes"]["rhqr_dask"]
    assert not header["complete"] and (size < 1 or header["measured"]["cond"] == "NaN")


@pytest.mark.parametrize("options", [IN_HAND[1], IN_HAND[6]], ids=named)
def test_rows_are_still_formed_in_the_task_that_writes_them(options, tmp_path):
    f = rq.qr(stored(W, tmp_path / "W", (100, 6)), **options)
    tasks = []
    for verify in (False, True):
        with dask.config.set(scheduler=(scheduler := CountingScheduler())):
            f.to_zarr(tmp_path / str(verify), verify=verify)
        tasks.append(scheduler.sizes[1])
    assert tasks[1] == tasks[0] + 2  # R, and the place for the notes


def test_many_notes_take_few_tasks_and_give_the_same_bits_on_a_cluster(client, tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "GROUP_BYTES", 1)
    X = da.from_array(W, (30, 6))
    f = rq.qr(X, basis="sketch-orthonormal")
    on_cluster = f.to_zarr(tmp_path / "cluster", verify=True, chunks=600)
    scheduler = CountingScheduler()
    with dask.config.set(scheduler=scheduler):
        here = f.to_zarr(tmp_path / "here", verify=True, chunks=600)
    assert scheduler.sizes[-1] < 12 and here.measured == on_cluster.measured
    assert_measured(W, here)
