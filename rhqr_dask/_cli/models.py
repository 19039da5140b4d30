"""The commands that fit a model. The docstrings are the help texts."""

from argparse import Namespace

import rhqr_dask as rq

from .._inputs import Problem, take_problem
from .._inputs.labelled import with_labels
from .._inputs.recognize import recognize
from .._inputs.table import Table
from .._models.pca import take_dataset
from .._store.keys import StoreKeys
from .._store.replacing import visible_children
from .._store.swap import check_target
from .cluster import connected


def _names(text: str, table: object) -> list[str]:
    return [text] if isinstance(table, Table) and table.has(text) else text.split(",")


def _columns(args: Namespace, found: object) -> list[str] | None:
    if getattr(args, "columns", None) is None:
        return None
    if not isinstance(found, Table):
        raise ValueError("--columns takes names, and only the columns of a Parquet table have any. Drop it.")
    return _names(args.columns, found)


def regression_problem(args: Namespace, right: str) -> Problem:
    """Opened before the cluster starts, so that a mistake is reported at once."""
    found = recognize(args.input, "IN", args.storage_options)
    names = _names(right, found)
    several = len(names) > 1 and isinstance(found, Table) and found.has(names[0])
    options = {"storage_options": args.storage_options, "columns": _columns(args, found), "rows": args.chunk_rows}
    return take_problem(found, names if several else right, getattr(args, "weights", None), **options)


def regress(args: Namespace) -> None:
    """Fit B to the columns of IN by least squares, and print the coefficients with their standard errors."""
    problem = regression_problem(args, args.right)
    if not args.ridge >= 0:
        raise ValueError(f"--ridge must be 0 or more, not {args.ridge}.")
    if args.output:
        check_target(StoreKeys.open(args.output, args.storage_options), "summary", args.overwrite)
    with connected(args):
        summary = rq.summarize(problem, missing=args.missing, progress=True)
    print(summary.regress(intercept=args.intercept, ridge=args.ridge))
    if args.output:
        summary.to_zarr(args.output, overwrite=args.overwrite, storage_options=args.storage_options)
        print(f"wrote {args.output}")


def pca(args: Namespace) -> None:
    """Find the principal components of IN, and print the variance that each explains."""
    dim = args.dim and args.dim.split(",")
    X = with_labels(args.input, "IN", dim, args.storage_options)
    dataset = take_dataset(
        X, args.k, args.method, dim, args.weights, args.storage_options, _columns(args, X), args.chunk_rows
    )
    output = {name: getattr(args, name) for name in ("overwrite", "resume", "storage_options")}
    fresh = args.output and not (args.overwrite or args.resume)
    if fresh and visible_children(StoreKeys.open(args.output, args.storage_options)):
        raise FileExistsError(f"{args.output} already exists. Choose another path, or add --resume or --overwrite.")
    with connected(args):
        options = {
            name: getattr(args, name) for name in ("k", "center", "scale", "missing", "method", "tol", "max_reads")
        }
        result = rq.pca(dataset, **options, progress=True)
        if args.output:
            result.to_zarr(args.output, **output, progress=True)
    print(f"{result}\nwrote {args.output}" if args.output else result)
