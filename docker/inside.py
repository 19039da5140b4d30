"""What check.py runs in Jupyter's container. The arguments name the checks; without any, all run."""

import importlib
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import numpy as np
import zarr
from distributed import Client
from nbclient import NotebookClient

import rhqr_dask as rq

STARTED = time.time()
EXTRAS = "backports.zstd bokeh deltalake h5netcdf h5py matplotlib netCDF4 obstore pyarrow s3fs sklearn tqdm xarray"


def user(client: Client) -> None:
    """no service runs as root"""
    assert {os.getuid(), client.run_on_scheduler(os.getuid), *client.run(os.getuid).values()} == {1000}


def _import_extras() -> None:
    for name in EXTRAS.split():
        importlib.import_module(name)


def extras(client: Client) -> None:
    """the libraries of the extras load, here and on the workers"""
    _import_extras()
    client.run(_import_extras)


def data(client: Client) -> None:
    """the workers read a matrix from the data folder and write its Q there, and Jupyter's container reads that"""
    W = np.random.default_rng(0).normal(size=(30_000, 16))
    with tempfile.TemporaryDirectory(dir=os.environ["RHQR_DATA"]) as folder:
        zarr.create_array(f"{folder}/W.zarr", data=W, chunks=(5000, 16))
        rq.qr(f"{folder}/W.zarr", basis="orthonormal").to_zarr(f"{folder}/QR.zarr")
        Q, R = rq.open_zarr(f"{folder}/QR.zarr").compute(scheduler="synchronous")
    assert np.abs(Q @ R - W).max() < 1e-13 and np.abs(Q.T @ Q - np.eye(16)).max() < 1e-14


def _tasks_done(client: Client) -> list[int]:
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def notebook(client: Client) -> None:
    """the quick-start notebook runs, on these workers"""
    before = _tasks_done(client)
    book = nbformat.read("notebooks/1-quick-start.ipynb", as_version=4)
    book.cells.append(nbformat.v4.new_code_cell("assert found.ok and rank == 127"))
    NotebookClient(book, timeout=600, resources={"metadata": {"path": "notebooks"}}).execute()
    assert all(now > then for now, then in zip(_tasks_done(client), before, strict=True))


def _compiled_since_the_start() -> list[str]:
    kernels = list(Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nbc"))
    assert kernels
    return [kernel.name for kernel in kernels if kernel.stat().st_mtime > STARTED]


def kernels(client: Client) -> None:
    """all that took no kernel beyond those in the image"""
    compiled = [_compiled_since_the_start(), *client.run(_compiled_since_the_start).values()]
    assert not any(compiled), compiled


if __name__ == "__main__":
    checks = {check.__name__: check for check in (user, extras, data, notebook, kernels)}
    with Client(timeout=90) as client:  # at DASK_SCHEDULER_ADDRESS
        client.wait_for_workers(2, timeout=90)
        for name in sys.argv[1:] or checks:
            checks[name](client)
            print(f"ok: {checks[name].__doc__}", flush=True)
