"""Fill Numba's cache by running the common jobs on small stores, so that a new container need not compile them.

Numba files machine code under the processor's model and features. On another processor it finds none, and compiles.
"""

import itertools
import tempfile
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import zarr

import rhqr_dask as rq

# Narrow matrices have loops of their own, and a few components of a wider one come from a Gram matrix.
WIDTHS = (8, 200)
ROWS = 6000


def run_jobs(folder: Path, W: np.ndarray) -> None:
    path = folder / "W.zarr"
    zarr.create_array(path, data=W, chunks=(ROWS // 2, W.shape[1] // 2))
    b = W.sum(axis=1)
    for basis in ("conditioned", "orthonormal"):
        rq.qr(path, basis=basis).persist().diagnostics()
        rq.qr(path, basis=basis).to_zarr(folder / basis, verify=True)
    rq.lstsq(path, b).compute()
    rq.svd(path, k=2).compute()
    rq.pivoted_qr(path).compute()
    rq.summarize(path, b).regress().robust(path, b)
    rq.pca(path, 2).scores.compute()
    rq.pca(W.T, 2)


def fit_a_table(folder: Path, rng: np.random.Generator) -> None:
    table = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["x", "z", "y"])
    table["city"] = rng.choice(list("abcde"), ROWS)
    table.to_parquet(path := folder / "table.parquet")
    rq.summarize(path, "y", categorical=["city"]).regress().robust(path, cluster="city")


def main() -> None:
    rng = np.random.default_rng(0)
    for dtype, m, is_singular in itertools.product(("float64", "float32"), WIDTHS, (False, True)):
        W = rng.standard_normal((ROWS, m), dtype).cumsum(axis=1)
        if is_singular:
            W[:, -1] = W[:, 0]
        with tempfile.TemporaryDirectory() as folder:
            run_jobs(Path(folder), W)
    with tempfile.TemporaryDirectory() as folder:
        fit_a_table(Path(folder), rng)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
