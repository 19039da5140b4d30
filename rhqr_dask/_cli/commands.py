"""What each command does. The docstring of a command is its help text."""

import os
import sys
import tempfile
import time
from argparse import Namespace
from typing import Any

import dask
import dask.array as da
import numpy as np

import rhqr_dask as rq

from .._inputs import Problem, Table, as_array, recognize, take_problem, warn_of_absent_chunks, with_labels
from .._jobs import describe, text_table
from .._methods.block import DEFAULT_BLOCK_SIZE
from .._models.pca import take_dataset
from .._models.robust import Given
from .._store import StoreKeys, check_target, find_damage, visible_children
from .cluster import connected

_SKETCH = ("sketch", "sketch_size", "seed")
_QR = (*_SKETCH, "method", "basis", "block_size")
_OUTPUT = ("overwrite", "resume", "storage_options")

# If a result is written to OUT, an array with more entries is printed only in part.
_MOST_PRINTED = 100

# One with more than these is not printed, since it would have to be loaded first.
_MOST_LOADED = 10**6


def _matrix(args: Namespace) -> Any:
    """Opened before the cluster starts, so that a mistake is reported at once. The solver chooses its chunks."""
    found = recognize(args.input, "IN", args.storage_options)
    if not args.chunk_rows:
        return found
    panel = (args.block_size or DEFAULT_BLOCK_SIZE) if getattr(args, "method", None) == "block" else None
    return as_array(found, "IN", panel=panel, rows=args.chunk_rows)


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    """These options, as keyword arguments."""
    return {name: getattr(args, name) for name in names}


def qr(args: Namespace) -> None:
    """Factor IN = Q R and write Q and R to OUT."""
    W = _matrix(args)
    with connected(args):
        start = time.perf_counter()
        layout = {"chunks": args.out_chunks, "shards": args.out_shards, "compressor": args.compressor}
        writing = _given(args, *_OUTPUT, "verify")
        f = rq.qr(W, **_given(args, *_QR)).to_zarr(args.output, **layout, **writing, progress=True)
        seconds = time.perf_counter() - start
    print(text_table({"wrote": args.output, "Q": describe(f.Q), "R": describe(f.R), "time": f"{seconds:.1f} s"}))
    _print_measured(f)


def _print_measured(result: object) -> None:
    if isinstance(result, rq.Factorization) and result.measured is not None:
        print(f"\nStored with the result:\n{result.measured}")


def plan(args: Namespace) -> None:
    """Show the route, reads, tasks and memory per task of a solver, without running it."""
    W = _matrix(args) if args.b is None else _regression_problem(args, args.b)
    print(rq.plan(W, b=args.b, **_given(args, *_QR, "solver", "k")))


def verify(args: Namespace) -> int:
    """Check every chunk of the result in OUT, and a QR against its promises and IN. Exits with 1 if one fails."""
    W = as_array(_matrix(args), "IN") if args.input else None
    warn_of_absent_chunks([] if W is None else [W])
    with connected(args):
        damaged, version = find_damage(args.output, args.storage_options)
        f = None if damaged else rq.open_zarr(args.output, storage_options=args.storage_options)
        if f is not None and W is not None and not isinstance(f, rq.Factorization):
            raise ValueError(f"Only a result of qr can be compared with its source. Run verify {args.output}.")
        found = f.diagnostics(source=W, progress=True) if isinstance(f, rq.Factorization) else None
    for key in damaged:
        print(f"{key} is missing or damaged: FAILED")
    if damaged:
        print("To write them again, delete them and repeat the command that wrote the result with --resume.")
        return 1
    print("All chunks are sound." if version > 1 else "All chunks are there. Format version 1 has no checksums.")
    if found is not None:
        print(found)
    _print_measured(f)
    return int(found is not None and not found.ok)


def lstsq(args: Namespace) -> None:
    """Solve the least-squares problem min |IN x - B|."""
    problem = _regression_problem(args, args.right)
    with connected(args):
        result = rq.lstsq(problem, args.right, **_given(args, *_SKETCH, "rcond", "method"))
        found = _deliver(args, result, ["x", "residuals", "rank"])
    print(found)


def svd(args: Namespace) -> None:
    """Compute the thin singular value decomposition of IN."""
    A = _matrix(args)
    with connected(args):
        result = rq.svd(A, **_given(args, *_SKETCH, "k", "method", "tol", "max_reads"), progress=True)
        found = _deliver(args, result, ["s"])
    print(found)


def _deliver(args: Namespace, result: rq.SVDResult | rq.LstsqResult, shown: list[str]) -> str:
    """Write the result if there is an OUT; return the text to print."""
    if args.output is None:
        warn_of_absent_chunks(result._job.sources)
        values = result._compute_fields(shown, progress=True)
    else:
        stored = result.to_zarr(args.output, **_given(args, *_OUTPUT), progress=True)
        shown = [name for name in shown if getattr(stored, name).size <= _MOST_LOADED]
        values = dask.compute(*(getattr(stored, name) for name in shown))
    threshold = sys.maxsize if args.output is None else _MOST_PRINTED
    lines = [
        f"{name} = {np.array2string(np.asarray(value), threshold=threshold, floatmode='unique', prefix=f'{name} = ')}"
        for name, value in zip(shown, values, strict=True)
    ]
    return "\n".join(lines if args.output is None else [*lines, f"wrote {args.output}"])


def paper_matrix(x: Any, m: int) -> Any:
    """The rows at x in [0, 1] of the paper's C_m. It is numerically singular after a few hundred columns."""
    mu = np.linspace(0, 1, m)
    return np.sin(10 * (mu + x[:, None])) / (np.cos(100 * (mu - x[:, None])) + 1.1)


def demo(args: Namespace) -> None:
    """Write the paper's test matrix to a temporary Zarr store, factor it, and measure the result."""
    x = da.linspace(0, 1, args.rows, chunks=max(2**22 // args.columns, 1))
    with tempfile.TemporaryDirectory(prefix="rhqr-demo-") as folder, connected(args):
        source = os.path.join(folder, "W.zarr")
        paper_matrix(x, args.columns).to_zarr(source)
        W = da.from_zarr(source)
        start = time.perf_counter()
        f = rq.qr(W, **_given(args, *_QR)).to_zarr(os.path.join(folder, "QR.zarr"), progress=True)
        seconds = time.perf_counter() - start
        found = f.diagnostics()
    quality = {"cond(Q)": f"{found.cond:.3g}", "backward error": f"{found.backward_error:.2e}"}
    print(text_table({"W": describe(W), "time": f"{seconds:.2f} s", **quality}))


def _names(text: str, table: object) -> list[str]:
    """The names between the commas, unless the whole text names a column."""
    return [text] if isinstance(table, Table) and table.has(text) else text.split(",")


def _columns(args: Namespace, found: object) -> list[str] | None:
    if args.columns is None:
        return None
    if not isinstance(found, Table):
        raise ValueError("--columns takes names, and only the columns of a Parquet table have any. Drop it.")
    return _names(args.columns, found)


def _right(text: str, found: object) -> str | list[str]:
    """B as a path, or as the names of one or several columns."""
    names = _names(text, found)
    return names if len(names) > 1 and isinstance(found, Table) and found.has(names[0]) else text


def _regression_problem(args: Namespace, right: str) -> Problem:
    """Opened before the cluster starts, so that a mistake is reported at once."""
    found = recognize(args.input, "IN", args.storage_options)
    return take_problem(found, _right(right, found), storage_options=args.storage_options, rows=args.chunk_rows)


def regress(args: Namespace) -> None:
    """Fit B to the columns of IN by least squares, and print the coefficients with their errors and p-values."""
    found = recognize(args.input, "IN", args.storage_options)
    given = Given(found, _right(args.right, found), args.weights, args.cluster, args.storage_options, args.chunk_rows)
    categorical = [] if args.categorical is None else _names(args.categorical, found)
    columns = _columns(args, found)
    options = {"storage_options": args.storage_options, "rows": args.chunk_rows, "cluster": args.cluster}
    options["columns"] = columns and [name for name in columns if name not in categorical]
    # The clusters are named so that their column is not fitted, but only the second read needs them.
    problem = take_problem(found, given.b, args.weights, categorical=categorical, **options)._replace(cluster=None)
    if not 0 <= args.ridge < np.inf:
        raise ValueError(f"--ridge must be 0 or more, and finite, not {args.ridge}.")
    if args.output:
        check_target(StoreKeys.open(args.output, args.storage_options), "summary", args.overwrite)
    with connected(args):
        summary = rq.summarize(problem, missing=args.missing, progress=True)
        fit = summary.regress(intercept=args.intercept, ridge=args.ridge)
        try:
            print(fit._with_robust_errors(given, progress=True) if args.robust or args.cluster else fit)
        finally:  # the first read is not lost if the second fails
            if args.output:
                summary.to_zarr(args.output, overwrite=args.overwrite, storage_options=args.storage_options)
                print(f"wrote {args.output}")


def pca(args: Namespace) -> None:
    """Find the principal components of IN, and print the variance that each explains."""
    dim = args.dim and args.dim.split(",")
    X = with_labels(args.input, "IN", dim, args.storage_options)
    reading = {"storage_options": args.storage_options, "columns": _columns(args, X), "rows": args.chunk_rows}
    dataset = take_dataset(X, args.k, args.method, dim, args.weights, **reading)
    fresh = args.output and not (args.overwrite or args.resume)
    if fresh and visible_children(StoreKeys.open(args.output, args.storage_options)):
        raise FileExistsError(f"{args.output} already exists. Choose another path, or add --resume or --overwrite.")
    with connected(args):
        options = _given(args, "k", "center", "scale", "missing", "method", "tol", "max_reads")
        result = rq.pca(dataset, **options, progress=True)
        if args.output:
            result.to_zarr(args.output, **_given(args, *_OUTPUT), progress=True)
    print(f"{result}\nwrote {args.output}" if args.output else result)
