"""Progress: one bar for each read, or a few lines where nothing can be redrawn."""

import importlib.util
import math
import sys
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import distributed
from dask.callbacks import Callback
from dask.typing import Key
from dask.utils import format_bytes

_REDRAW_SECONDS = 0.2

# A log gets a line at the start, at the end, and at each quarter that comes this long after the line before.
_LOG_SECONDS = 10


class Meter(NamedTuple):
    """The title and total of the bar for one step. In the title, {} stands for the number of the read."""

    title: str
    nbytes: float


def in_jupyter() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def wants_progress(progress: bool | None) -> bool:
    """By default, only in Jupyter."""
    return in_jupyter() if progress is None else progress


def step_of(key: Key) -> Key:
    return key[0] if isinstance(key, tuple) else key


@dataclass
class _Lines:
    """Progress for a log, with the interface of a tqdm bar."""

    _title: str
    _total: int
    _unit: str
    n: int = 0
    _start: float = field(default_factory=time.monotonic)
    _last: float = -math.inf
    _quarter: int = -1

    def update(self, more: int) -> None:
        self.n = done = self.n + more
        now = time.monotonic()
        quarter = int(4 * done / self._total)
        if quarter > self._quarter and (quarter == 4 or now - self._last > _LOG_SECONDS):
            self._last = now
            self._quarter = quarter
            rate = f", {self._amount(done / (now - self._start))}/s" if done else ""
            text = f"{self._title}: {done / self._total:.0%} of {self._amount(self._total)}{rate}"
            print(text, file=sys.stdout if in_jupyter() else sys.stderr, flush=True)

    def _amount(self, value: float) -> str:
        return format_bytes(int(value)) if self._unit == "B" else f"{value:.3g} {self._unit}"

    def close(self) -> None:
        pass


class _Display:
    """A file for tqdm that shows its last line as one output of a notebook's cell, so no earlier line is saved."""

    encoding = "utf-8"
    _handle: Any = None

    def write(self, text: str) -> None:
        if line := text.strip():
            if self._handle is None:
                self._handle = sys.modules["IPython"].display.display({"text/plain": line}, raw=True, display_id=True)
            else:
                self._handle.update({"text/plain": line}, raw=True)

    def flush(self) -> None:
        pass


def _bar(title: str, total: int, unit: str) -> Any:
    """A tqdm bar, or lines where there is no tqdm or nothing can be redrawn."""
    if not (in_jupyter() or sys.stderr.isatty()) or not importlib.util.find_spec("tqdm"):
        return _Lines(title, total, unit)
    place = {"file": _Display(), "ncols": 88} if in_jupyter() else {"dynamic_ncols": True}
    options = {"unit_scale": True, "unit": unit, "smoothing": 0, "miniters": 0, "position": 0}
    return importlib.import_module("tqdm").tqdm(desc=title, total=total, **options, **place)


class Progress(Callback):
    """Follows the steps that have a Meter, one after the other. As a Callback it follows a local scheduler."""

    def __init__(self, keys: Iterable[Key], meters: Mapping[str, Meter], reads_before: int) -> None:
        super().__init__()
        self._totals = Counter(map(step_of, keys))
        self._done = Counter[Key]()
        self._waiting = [(step, meter) for step, meter in meters.items() if step in self._totals]
        self._number = reads_before
        self._shown: Any = None
        self._update()

    def _update(self) -> None:
        while self._waiting:
            step, (title, nbytes) = self._waiting[0]
            count = self._totals[step]
            total, unit = (int(nbytes), "B") if nbytes > 0 else (count, "tasks")
            if self._shown is None:
                self._number += 1 if "{}" in title else 0
                self._shown = _bar(title.format(self._number), total, unit)
                self._shown.update(0)
            self._shown.update(total * min(self._done[step], count) // count - self._shown.n)
            if self._done[step] < count:
                return
            self._shown.close()
            self._shown = None
            del self._waiting[0]

    def _posttask(self, key: Key, *args: object) -> None:
        self._done[step_of(key)] += 1
        self._update()

    def follow(self, futures: Sequence[distributed.Future]) -> None:
        """Update the bars until these futures have ended, or one has failed."""
        pause = 0.01
        sound = ("pending", "finished", "lost")
        while not all(future.done() for future in futures) and all(future.status in sound for future in futures):
            time.sleep(pause := min(2 * pause, _REDRAW_SECONDS))
            steps = [step for step, _ in self._waiting]
            for step, left in futures[0].client.run_on_scheduler(_unfinished, steps).items():
                self._done[step] = self._totals[step] - left
            self._update()

    def end(self, finished: bool) -> None:
        if finished:
            self._done = self._totals
            self._update()
        if self._shown is not None:
            self._shown.close()


def _unfinished(steps: list[str], dask_scheduler: distributed.Scheduler) -> dict[str, int]:
    groups = {step: dask_scheduler.task_groups[step].states for step in steps if step in dask_scheduler.task_groups}
    busy = ("waiting", "queued", "no-worker", "processing", "erred")
    return {step: sum(count for state, count in states.items() if state in busy) for step, states in groups.items()}
