"""The cluster that a command runs on."""

import argparse
import contextlib
import logging
import signal
import sys
from collections.abc import Iterator
from multiprocessing import resource_tracker

from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError


@contextlib.contextmanager
def connected(args: argparse.Namespace) -> Iterator[None]:
    """Inside, Dask keeps its own logs to itself."""
    with contextlib.ExitStack() as stack:
        if not args.traceback:
            stack.callback(logging.disable, logging.root.manager.disable)
            logging.disable(logging.CRITICAL)
        if args.scheduler:
            if args.workers or args.memory_limit:
                raise ValueError("--workers and --memory-limit set up a local cluster. Drop them, or --scheduler.")
            client = stack.enter_context(_connect(args.scheduler))
            stack.enter_context(client.as_current())
            if not client.nthreads():
                print(f"The scheduler at {args.scheduler} has no workers yet. Waiting for one.", file=sys.stderr)
        else:
            with _interrupts_held():
                client = stack.enter_context(Client(stack.enter_context(_local_cluster(args))))
        try:
            yield
        except Exception as error:
            if client.status != "running" or isinstance(error, CommClosedError | FutureCancelledError):
                raise ConnectionError(
                    "The scheduler went away. Start it again and repeat the command, with --resume if it writes OUT."
                ) from error
            raise


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C reaches the workers too. Started in here, they never see it, and are closed in good order."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # it would let the signal through again as it starts
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_cluster(args: argparse.Namespace) -> LocalCluster:
    return LocalCluster(
        n_workers=args.workers or CPU_COUNT,
        threads_per_worker=1,
        memory_limit=args.memory_limit or "auto",
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.WARNING if args.traceback else logging.CRITICAL,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def _connect(address: str) -> Client:
    try:
        # A default client that fails to connect stays the default, and later computations wait for it forever.
        return Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, which looks like "
            "tcp://host:8786, or drop --scheduler to use a local cluster."
        ) from None
