"""What categorical columns and robust errors cost, beside the plain fit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.parquet
import zarr

import rhqr_dask as rq
from rhqr_dask._inputs import take_problem

from .harness import Table, cluster, race, scratch

# Columns of numbers, and rows: 1.3 to 2.2 GB, with enough rows for a million clusters.
SHAPES = {4: 2**25, 20: 2**23, 128: 2**21}
FILES = 32
CLUSTERS = 10**6


def _numbers(rng: np.random.Generator, rows: int, m: int) -> np.ndarray:
    return rng.standard_normal((rows, m + 1)).round(3)


def _write_parquet(path: Path, m: int, labels: Callable[[np.random.Generator, np.ndarray], dict[str, Any]]) -> Path:
    """With Arrow's defaults. `labels` gives further columns for some row numbers."""
    path.mkdir()
    rng = np.random.default_rng(0)
    for i, rows in enumerate(np.split(np.arange(SHAPES[m]), FILES)):
        columns = dict(zip(["y", *(f"x{j}" for j in range(m))], _numbers(rng, len(rows), m).T, strict=True))
        pyarrow.parquet.write_table(pyarrow.table(columns | labels(rng, rows)), path / f"part-{i}.parquet")
    return path


def _texts(codes: np.ndarray) -> pyarrow.Array:
    return pyarrow.compute.binary_join_element_wise("name", pyarrow.array(codes).cast("string"), " ")


def _fit(path: Path, m: int, categorical: list[str]) -> rq.Fit:
    """The numbers and these columns alone, chosen as the command line's --columns does."""
    problem = take_problem(path, "y", columns=[f"x{j}" for j in range(m)], categorical=categorical)
    return rq.summarize(problem).regress()


def categories() -> None:
    """summarize and regress of Parquet with 500 levels of text, over the same without that column."""
    cases = {"500 levels": ["city"], "sorted": ["day"], "500 and 50": ["city", "kind"]}
    table = Table("Categorical columns", "rows x numbers", "without, s", *(f"{name}, times" for name in cases))
    for m, n in SHAPES.items():

        def labels(rng: np.random.Generator, rows: np.ndarray, n: int = n) -> dict[str, Any]:
            city, kind = (rng.integers(count, size=len(rows)) for count in (500, 50))
            return {"city": _texts(city), "day": _texts(rows * 500 // n), "kind": _texts(kind)}

        with scratch() as folder, cluster("2GB"):
            path = _write_parquet(folder / "table", m, labels)
            jobs = {name: functools.partial(_fit, path, m, own) for name, own in {"": [], **cases}.items()}
            race(jobs, 1)
            plain, *others = race(jobs, 3).values()
        table.row(f"{n:,} x {m}", plain, *(seconds / plain for seconds in others))


def robust() -> None:
    """robust with a million clusters, over the summarize that came before, from Parquet and from Zarr."""
    cases = ("sorted", "shuffled", "text")
    table = Table(
        "Robust errors", "source", "rows x numbers", "first read, s", *(f"{own}, times" for own in ("HC1", *cases))
    )
    for m, n in SHAPES.items():
        order = np.random.default_rng(1).permutation(n)

        def labels(_: object, rows: np.ndarray, n: int = n, order: np.ndarray = order) -> dict[str, Any]:
            shuffled = order[rows] * CLUSTERS // n
            return {"sorted": rows * CLUSTERS // n, "shuffled": shuffled, "text": _texts(shuffled)}

        with scratch() as folder, cluster("6GB"):
            path = _write_parquet(folder / "table", m, labels)
            fit = _fit(path, m, [])
            jobs = {str(own): functools.partial(fit.robust, path, cluster=own) for own in (None, *cases)}
            table.row("Parquet", f"{n:,} x {m}", *_over_first(functools.partial(_fit, path, m, []), jobs))
        with scratch() as folder, cluster("6GB"):
            numbers = _numbers(np.random.default_rng(0), n, m)
            arrays = {"A": numbers[:, 1:], "y": numbers[:, 0], "sorted": np.arange(n) * CLUSTERS // n}
            for name, array in (arrays | {"shuffled": arrays["sorted"][order]}).items():
                zarr.create_array(folder / name, data=array)
            del numbers, arrays
            first = functools.partial(rq.summarize, folder / "A", folder / "y")
            again = functools.partial(first().regress().robust, folder / "A", folder / "y")
            jobs = {str(own): functools.partial(again, cluster=own and folder / own) for own in (None, *cases[:2])}
            table.row("Zarr", f"{n:,} x {m}", *_over_first(first, jobs), "")


def _over_first(first: Callable[[], Any], jobs: dict[str, Any]) -> list[float]:
    race(jobs, 1)
    seconds, *others = race({"first": first, **jobs}, 3).values()
    return [seconds, *(own / seconds for own in others)]
