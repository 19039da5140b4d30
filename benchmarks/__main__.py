"""python -m benchmarks [NAME ...]. Nothing else may run meanwhile."""

from __future__ import annotations

import argparse
import os
import platform
import time
from importlib.metadata import version

from threadpoolctl import threadpool_info

from . import (
    columns,
    hard,
    hosts,
    layouts,
    models,
    readers,
    reports,
    shapes,
    single,
    slabs,
    stored,
    storing,
    terabyte,
    workers,
)

BENCHMARKS = {
    run.__name__: run
    for run in (
        layouts.compressed,
        layouts.slow_storage,
        layouts.compressed_to_zarr,
        storing.storing,
        slabs.long_chunks,
        slabs.long_chunks_to_zarr,
        slabs.fields,
        slabs.snapshots,
        terabyte.terabyte,
        terabyte.killed_and_resumed,
        shapes.grid,
        shapes.widths,
        models.models,
        reports.categories,
        reports.robust,
        readers.readers,
        stored.stored_peers,
        stored.compressors,
        columns.many_columns,
        columns.six_thousand,
        columns.traffic,
        columns.leading,
        columns.iterative,
        workers.many_workers,
        hosts.hosts,
        stored.graphs,
        single.dense,
        single.gmres,
        single.startup,
        hard.accuracy,
    )
}


def main() -> None:
    listing = "\n".join(f"  {name:19} {run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="which of those below to run (default: all)")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmarks {sorted(unknown)}; see --help")
    versions = ", ".join(f"{p} {version(p)}" for p in ("rhqr-dask", "dask", "zarr", "numpy", "scipy", "numba"))
    kernels = {library["architecture"] for library in threadpool_info() if "architecture" in library}
    print(f"{os.cpu_count()} cores; Python {platform.python_version()}, {versions}")
    print(f"BLAS kernels: {', '.join(sorted(kernels)) or 'unknown'}")
    for name in names:
        start = time.perf_counter()
        BENCHMARKS[name]()
        print(f"\n{name} took {(time.perf_counter() - start) / 60:.1f} minutes.", flush=True)


if __name__ == "__main__":
    main()
