"""Calls on stores with long slabs. Run as a script, with the last release, it stores the result of each: whole, and
stopped by a full disk while the long array is written. That release cut slabs only by path, and turned none."""

import errno
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray
import zarr
from zarr.storage import LocalStore

import rhqr_dask as rq
from rhqr_dask._inputs import chunking
from rhqr_dask._reads import groups

W = np.random.default_rng(0).normal(size=(12_000, 12)) * 0.7 ** np.arange(12)


def _field(folder):
    return xarray.open_zarr(folder / "field", consolidated=False)["X"]


CALLS = {
    "qr by path": lambda folder: rq.qr(folder / "tall", basis="orthonormal"),
    "qr": lambda folder: rq.qr(da.from_zarr(folder / "tall"), basis="orthonormal"),
    "qr of arithmetic": lambda folder: rq.qr(da.from_zarr(folder / "tall") + 1),
    "qr of snapshots": lambda folder: rq.qr(da.from_zarr(folder / "wide").T),
    "block": lambda folder: rq.qr(da.from_zarr(folder / "tall"), method="block"),
    # A large mean takes a substitution, which every read must round alike.
    "qr about a mean": lambda folder: rq.qr(da.from_zarr(folder / "tall") + 1e6, basis="orthonormal"),
    "sketched qr about a mean": lambda folder: rq.qr(da.from_zarr(folder / "tall") + 1e6, basis="sketch-orthonormal"),
    "block about a mean": lambda folder: rq.qr(da.from_zarr(folder / "tall") + 1e6, method="block", block_size=5),
    "svd": lambda folder: rq.svd(da.from_zarr(folder / "tall") + 1, k=2),
    "wide svd": lambda folder: rq.svd(folder / "wide"),
    "wide lstsq": lambda folder: rq.lstsq(da.from_zarr(folder / "wide"), np.ones(12)),
    "pca": lambda folder: rq.pca(da.from_zarr(folder / "tall"), 2),
    "pca of a field by path": lambda folder: rq.pca(folder / "field/X", 2, dim=["lat", "lon"]),
    "pca of a field": lambda folder: rq.pca(_field(folder), 2, dim=["lat", "lon"]),
}


class Filling(LocalStore):
    async def set(self, key, value):
        if "/pieces/" in key and any((self.root / key).parent.glob("*")):
            raise OSError(errno.ENOSPC, "full")
        await super().set(key, value)


def main(folder):
    chunking.CHUNK_BYTES //= 1024
    chunking._LARGEST_STORED_BYTES //= 1024
    groups.GROUP_BYTES = 2**14
    dask.config.set(scheduler="synchronous")
    zarr.create_array(folder / "tall", shape=W.shape, dtype="f8", chunks=(5000, 2))[...] = W
    zarr.create_array(folder / "wide", shape=W.T.shape, dtype="f8", chunks=(1, 5000))[...] = W.T
    field = xarray.Dataset({"X": (("time", "lat", "lon"), W.T.reshape(12, 120, 100))})
    field.to_zarr(folder / "field", consolidated=False, encoding={"X": {"chunks": (1, 50, 100)}})
    for name, call in CALLS.items():
        call(folder).to_zarr(folder / f"{name}, finished")
        try:
            call(folder).to_zarr(Filling(folder / f"{name}, stopped"))
        except OSError:
            continue
        raise AssertionError(f"{name} was not stopped")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
