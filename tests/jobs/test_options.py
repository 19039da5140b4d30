"""Every option that changes a result is in its keys, is stored with it, and is compared when a run is resumed."""

import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import rhqr_dask as rq
from rhqr_dask._reads import Chunk
from tests.matrices import normal
from tests.probes import round_otherwise, stored
from tests.store.test_resume import interrupted

W = normal(1200, 40) * np.linspace(1, 1.3, 40)
B = normal(1200, 1, seed=1)[:, 0]
SKETCHES = [{"sketch": "srht"}, {"sketch_size": 300}, {"seed": 1}]

CALLS = {
    "qr": (rq.qr, {}, [{"method": "tsqr"}, {"basis": "orthonormal"}, *SKETCHES]),
    "block": (rq.qr, {"method": "block", "block_size": 20}, [{"block_size": 10}]),
    "lstsq": (lambda A, **options: rq.lstsq(A, B, **options), {}, [{"rcond": 0.9}, {"method": "sketched"}, *SKETCHES]),
    "svd": (rq.svd, {"k": 3}, [{"k": 4}, {"method": "iterative", "tol": 0.1}, *SKETCHES]),
    "iterative": (
        rq.svd,
        {"k": 3, "method": "iterative", "tol": 0.1},
        [{"method": "exact"}, {"tol": 1e-9}, {"seed": 1}],
    ),
    "pca": (
        rq.pca,
        {"k": 3, "method": "iterative", "tol": 0.1},
        [
            {"k": 2},
            {"method": "exact"},
            {"tol": 1e-9},
            {"center": False},
            {"scale": True},
            {"weights": np.full(1200, 4)},
        ],
    ),
}
CHANGES = [(name, change) for name, (_, _, changes) in CALLS.items() for change in changes]


@pytest.fixture(autouse=True)
def in_order():
    with dask.config.set(scheduler="synchronous"):
        yield


def values(result):
    return [result.singular_values, result.scores.compute()] if isinstance(result, rq.PCAResult) else result.compute()


def assert_same(result, expected):
    assert all(map(np.array_equal, values(result), values(expected)))


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(("name", "change"), CHANGES, ids=lambda value: str(value)[:30])
@pytest.mark.grid
def test_a_run_with_another_option_is_never_resumed(name, change, finished, tmp_path):
    solver, options, _ = CALLS[name]
    X, out = stored(W, tmp_path / "W", (300, 40)), tmp_path / "out"
    first, other = solver(X, **options), solver(X, **options | change)
    assert name == "pca" or not {array.name for array in first} & {array.name for array in other}
    if finished:
        first.to_zarr(out)
    else:
        assert interrupted(first, out, until="stages/arrays" if name == "lstsq" else "/c/2/0")
    with pytest.raises(ValueError, match=r"Cannot resume.*overwrite=True"):
        other.to_zarr(out, resume=True)
    assert_same(solver(X, **options).to_zarr(shutil.copytree(out, tmp_path / "same"), resume=True), first)
    assert_same(other.to_zarr(out, resume=True, overwrite=True), other)


def test_options_that_change_nothing_are_not_compared(tmp_path):
    X = stored(W, tmp_path / "W", (300, 40))
    exact = rq.svd(X, k=3).to_zarr(tmp_path / "exact")
    assert_same(rq.svd(X, k=3, method="exact", tol=0.1).to_zarr(tmp_path / "exact", resume=True), exact)
    loose = rq.svd(X, k=3, method="iterative").to_zarr(tmp_path / "loose")
    assert_same(
        rq.svd(X, k=3, method="iterative", tol=1e-6, max_reads=99).to_zarr(tmp_path / "loose", resume=True), loose
    )


def test_the_precision_of_a_tables_columns_is_compared(tmp_path):
    table = pd.DataFrame(W[:, :3].astype("f4").astype("f8"))
    rq.lstsq(table, B).to_zarr(tmp_path)
    with pytest.raises(ValueError, match="its precisions"):
        rq.lstsq(table.astype({0: "f4"}), B).to_zarr(tmp_path, resume=True)
    root = json.loads((tmp_path / "zarr.json").read_text())
    del root["attributes"]["rhqr_dask"]["options"]["precisions"]  # as the second release wrote it
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    assert rq.lstsq(table.astype({0: "f4"}), B).to_zarr(tmp_path, resume=True).rank.compute() == 3


RELEASED = Path(__file__).parents[1] / "store" / "second_release"
V = np.vander(np.arange(600) / 512 - 1, 4)


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_runs_of_the_second_release_go_on_where_their_route_shows_the_method(state, tmp_path, monkeypatch):
    """They were left by svd(V, k=2) with each method, two of them while U was written. Never write them again.

    Their checksums of the basis hold only where BLAS rounds as it did for their writer, so those are not compared.
    tests/releases/test_uncut.py compares them, for runs that the release begins on this machine.
    """
    monkeypatch.setattr(Chunk, "derived", lambda self, value: None)
    X = stored(V, tmp_path / "W", (200, 4))
    exact, iterative = rq.svd(X, k=2), rq.svd(X, k=2, method="iterative", tol=0.1)
    copies = {
        name: shutil.copytree(RELEASED / f"{name}-{state}.zarr", tmp_path / name) for name in ("exact", "iterative")
    }
    for result, name in [(iterative, "exact"), (exact, "iterative"), (iterative, "iterative")]:
        with pytest.raises(ValueError, match=r"Cannot resume.*method"):
            result.to_zarr(copies[name], resume=True)
    done = {path: path.stat().st_mtime_ns for path in (copies["exact"] / "U").glob("c/*/0")}
    for result, options in [(exact, {}), (iterative, {"overwrite": True})]:
        U, s, Vh = result.to_zarr(copies["iterative" if options else "exact"], resume=True, **options).compute()
        np.testing.assert_allclose(s, np.linalg.svd(V)[1][:2], rtol=1e-13)
        np.testing.assert_allclose(U * s, V @ Vh.T, atol=1e-13)
    assert done and all(path.stat().st_mtime_ns == time for path, time in done.items())


def test_a_run_resumed_with_other_rounding_is_refused_and_both_fixes_work(tmp_path, monkeypatch):
    X = stored(V, tmp_path / "W", (200, 4))
    assert interrupted(rq.svd(X, k=2), tmp_path / "out", until="U/c/")
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy")
    with monkeypatch.context() as other_machine:
        round_otherwise(other_machine, np.ones)
        for path in (tmp_path / "out", copy):
            with pytest.raises(RuntimeError, match=r"other rounding.*machine that began it.*overwrite=True"):
                rq.svd(X, k=2).to_zarr(path, resume=True)
        begun_again = rq.svd(X, k=2).to_zarr(copy, overwrite=True).compute()
    for U, s, Vh in (begun_again, rq.svd(X, k=2).to_zarr(tmp_path / "out", resume=True).compute()):
        np.testing.assert_allclose(s, np.linalg.svd(V)[1][:2], rtol=1e-13)
        np.testing.assert_allclose(U * s, V @ Vh.T, atol=1e-13)


@pytest.mark.parametrize("solver", [rq.svd, rq.pca])
@pytest.mark.parametrize("A", [W, W.T], ids=["tall", "wide"])
def test_convergence_stays_with_the_result(solver, A, tmp_path):
    result = solver(A, k=3, method="iterative")
    others = [
        result.to_zarr(tmp_path / "a"),
        rq.open_zarr(tmp_path / "a"),
        rq.open_zarr(tmp_path / "a").to_zarr(tmp_path / "b"),
    ]
    if solver is rq.svd:
        others += [
            result.compute(),
            result.persist(),
            dask.compute(result)[0],
            result.compute().to_zarr(tmp_path / "c"),
        ]
    for other in others:
        assert isinstance(other.convergence, rq.Convergence) and other.convergence.reads == result.convergence.reads > 1
        assert all(map(np.array_equal, other.convergence, result.convergence))
    json.loads((tmp_path / "a/zarr.json").read_text(), parse_constant=pytest.fail)
    assert solver(A, k=3).to_zarr(tmp_path / "exact").convergence is None
