"""Parsing and running a command, and turning a user's mistake into a message and an exit code."""

import _thread
import argparse
import json
import sys
import threading
import warnings
from collections.abc import Callable, Sequence

from distributed import KilledWorker

from .._linalg.qr import METHODS, PROMISES
from .._store import COMPRESSORS
from .._version import __version__
from . import commands

_MATRIX = "the path or URL of a Zarr array, a .npy or Parquet file, or an array in a file, as in data.h5/X"
_OR_COLUMNS = "a path like IN, or the names of columns of IN with commas between them"


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _json_object(text: str) -> dict[str, object]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError("not a JSON object such as '{\"anon\": true}'") from None


def _input_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    group.add_argument("--chunk-rows", type=_positive, metavar="N", help="rows per task (default: about 64 MB)")
    group.add_argument("--storage-options", type=_json_object, metavar="JSON", help="fsspec options for URLs")


def _sketch_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sketch")
    group.add_argument("--sketch", choices=["sparse", "srht", "gaussian"], default="sparse", help="default: sparse")
    group.add_argument("--sketch-size", type=_positive, metavar="N", help="default: 4 per column, 256 at least")
    group.add_argument("--seed", type=int, default=0, help="default: 0")


def _qr_options(parser: argparse.ArgumentParser, methods: Sequence[str] = METHODS) -> None:
    group = parser.add_argument_group("factorization")
    group.add_argument("--method", choices=methods, help="default: the fewest reads; block suits thousands of columns")
    caveat = "the default Q has cond(Q) <= 4 but is not orthonormal"
    group.add_argument("--basis", choices=list(PROMISES), default="conditioned", help=caveat)
    group.add_argument("--block-size", type=_positive, metavar="N", help="columns per panel of --method block")
    _sketch_options(parser)


def _row_options(parser: argparse.ArgumentParser, fills: bool = False) -> None:
    parser.add_argument("--columns", metavar="NAMES", help="the columns of a table to use, with commas between them")
    parser.add_argument("--weights", metavar="W", help="of the rows: a path like IN, or the name of a column of IN")
    choices, about = ["raise", "drop"], "drop rows with gaps, or stop"
    if fills:
        choices, about = [*choices, "mean"], "at a gap: stop, drop its row, or count it as the mean of its column"
    parser.add_argument("--missing", choices=choices, default="raise", help=about)


def _leading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-k", type=_positive, help="keep only the leading k")
    default = "default: iterative for a small k, if both sides are 10,000 or more"
    parser.add_argument("--method", choices=["exact", "iterative"], help=default)
    parser.add_argument("--tol", type=float, help="the relative error that iterating may leave (default: 1e-6)")
    parser.add_argument("--max-reads", type=_positive, metavar="N", help="give up iterating after these (default: 300)")


def _cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster (default: a local one on 127.0.0.1)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")
    group.add_argument("--workers", type=_positive, metavar="N", help="local workers (default: one per core)")
    group.add_argument("--memory-limit", metavar="SIZE", help="per local worker, such as 2GB")


def _output_options(parser: argparse.ArgumentParser, contents: str, optional: bool = False) -> None:
    parser.add_argument("output", metavar="OUT", nargs="?" if optional else None, help=f"a Zarr group for {contents}")
    parser.add_argument("--overwrite", action="store_true", help="replace the result or Zarr array at OUT")
    parser.add_argument("--resume", action="store_true", help="finish an interrupted run, or write lost chunks again")


def parser() -> argparse.ArgumentParser:
    about = "Randomized Householder QR for tall matrices larger than memory."
    top = argparse.ArgumentParser(prog="rhqr-dask", description=about)
    top.add_argument("--version", action="version", version=__version__)
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(run: Callable[..., object], *options: Callable[..., None]) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        sub.set_defaults(run=run)
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        if run is commands.verify:
            sub.add_argument("input", metavar="IN", nargs="?", help=f"the matrix that was factored: {_MATRIX}")
        elif _input_options in options:
            sub.add_argument("input", metavar="IN", help=f"the matrix: {_MATRIX}")
        for add in options:
            add(sub)
        return sub

    sub = command(commands.qr, _input_options, _qr_options, _cluster_options)
    _output_options(sub, "Q and R")
    sub.add_argument("--verify", action="store_true", help="measure Q as it is written; fail if a promise is broken")
    sub.add_argument("--out-chunks", type=_positive, metavar="ROWS", help="rows per stored chunk of Q")
    sub.add_argument("--out-shards", type=_positive, metavar="ROWS", help="rows per shard of Q")
    sub.add_argument("--compressor", choices=list(COMPRESSORS), help="default: none")

    sub = command(commands.plan, _input_options)
    _qr_options(sub, [*METHODS, "exact", "iterative", "sketched"])
    sub.add_argument("--solver", choices=["qr", "lstsq", "svd"], default="qr", help="default: qr")
    sub.add_argument("-b", metavar="B", help="the right-hand sides of lstsq")
    sub.add_argument("-k", type=_positive, help="the leading triplets that svd keeps")

    sub = command(commands.verify, _input_options, _cluster_options)
    sub.add_argument("output", metavar="OUT", help="a stored result")

    sub = command(commands.lstsq, _input_options, _sketch_options, _cluster_options)
    sub.add_argument("right", metavar="B", help=f"the right-hand sides: {_OR_COLUMNS}")
    _output_options(sub, "x, residuals, rank and s; without it they are only printed", optional=True)
    sub.add_argument("--rcond", type=float, help="drop singular values up to this fraction of the largest")
    sub.add_argument("--method", choices=["exact", "sketched"], default="exact", help="sketched is approximate")

    sub = command(commands.svd, _input_options, _leading_options, _sketch_options, _cluster_options)
    _output_options(sub, "U, s and Vh; without it s alone is computed and printed", optional=True)

    sub = command(commands.regress, _input_options, _row_options, _cluster_options)
    sub.add_argument("right", metavar="B", help=f"what is fitted: {_OR_COLUMNS}")
    sub.add_argument("output", metavar="OUT", nargs="?", help="a Zarr group for the summary, which can be extended")
    sub.add_argument("--overwrite", action="store_true", help="replace the summary at OUT")
    sub.add_argument("--ridge", type=float, default=0.0, metavar="ALPHA", help="penalize the squared coefficients")
    sub.add_argument("--no-intercept", dest="intercept", action="store_false", help="fit no constant")
    sub.add_argument(
        "--categorical", metavar="NAMES", help="columns or partition folders that hold levels, such as text"
    )
    sub.add_argument("--robust", action="store_true", help="read again for errors that allow unequal variances (HC1)")
    sub.add_argument("--cluster", metavar="C", help="read again for clustered errors: a column of IN, or a path")
    # Scripts may shorten --ridge to this, which would otherwise be taken for --robust too.
    sub.add_argument("--r", dest="ridge", type=float, default=argparse.SUPPRESS, help=argparse.SUPPRESS)

    sub = command(commands.pca, _input_options, _leading_options, _cluster_options)
    _row_options(sub, fills=True)
    _output_options(sub, "components, scores and variances; without it the variances are printed", optional=True)
    sub.add_argument("--dim", metavar="NAMES", help="the dimensions that hold the samples, with commas between them")
    sub.add_argument("--no-center", dest="center", action="store_false", help="leave the means in")
    sub.add_argument("--scale", action="store_true", help="divide each feature by its standard deviation")

    sub = command(commands.demo, _qr_options, _cluster_options)
    sub.add_argument("--rows", type=_positive, default=200_000, help="default: 200000")
    sub.add_argument("--columns", type=_positive, default=128, help="default: 128")
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """0 on success, 1 on an error or a failed verification, 2 on wrong usage, 130 on Ctrl-C."""
    args = parser().parse_args(argv)
    hook = sys.unraisablehook
    sys.unraisablehook = lambda lost: _interrupt_again() if lost.exc_type is KeyboardInterrupt else hook(lost)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"rhqr-dask: warning: {message}", file=sys.stderr)
            return args.run(args) or 0
    except (KeyboardInterrupt, Exception) as error:
        if _follows_interrupt(error):
            resumable = hasattr(args, "resume") and args.output is not None
            print(f"rhqr-dask: interrupted.{' Add --resume to go on.' if resumable else ''}", file=sys.stderr)
            return 130
        if args.traceback:
            raise
        print(f"rhqr-dask: error: {_explain(error)}", file=sys.stderr)
        return 1
    finally:
        sys.unraisablehook = hook


def _follows_interrupt(error: BaseException | None) -> bool:
    """Whether this is a Ctrl-C, or arose while one was handled. One inside Dask's tokenize ends as a KeyError."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _follows_interrupt(error.__context__))


def _interrupt_again() -> None:
    """Python drops a Ctrl-C that arrives in a finalizer, or in Dask's callback for the garbage collector."""
    threading.Timer(0.01, _thread.interrupt_main).start()


def _explain(error: BaseException) -> str:
    if isinstance(error, KilledWorker):
        return "Workers kept dying on one task. Give them more memory, or use a smaller --chunk-rows."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | RuntimeError | ImportError):
        return " ".join([str(error), *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {error} (--traceback shows where)"
