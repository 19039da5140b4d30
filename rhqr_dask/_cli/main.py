"""Running a command, and turning a user's mistake into a message and an exit code."""

import _thread
import sys
import threading
import warnings
from collections.abc import Sequence

from distributed import KilledWorker

from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """0 on success, 1 on an error or a failed verification, 2 on wrong usage, 130 on Ctrl-C."""
    args = parser().parse_args(argv)
    hook = sys.unraisablehook
    sys.unraisablehook = lambda lost: _interrupt_again() if lost.exc_type is KeyboardInterrupt else hook(lost)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"rhqr-dask: warning: {message}", file=sys.stderr)
            return args.run(args) or 0
    except KeyboardInterrupt:
        resumable = hasattr(args, "resume") and args.output is not None
        print(f"rhqr-dask: interrupted.{' Add --resume to go on.' if resumable else ''}", file=sys.stderr)
        return 130
    except Exception as error:
        if args.traceback:
            raise
        print(f"rhqr-dask: error: {_explain(error)}", file=sys.stderr)
        return 1
    finally:
        sys.unraisablehook = hook


def _interrupt_again() -> None:
    """Python drops a Ctrl-C that arrives in a finalizer, or in Dask's callback for the garbage collector."""
    threading.Timer(0.01, _thread.interrupt_main).start()


def _explain(error: Exception) -> str:
    if isinstance(error, KilledWorker):
        return "Workers kept dying on one task. Give them more memory, or use a smaller --chunk-rows."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | RuntimeError | ImportError):
        return " ".join([str(error), *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {error} (--traceback shows where)"
