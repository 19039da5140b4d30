"""The chart in the README."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

PATH = Path(__file__).resolve().parents[1] / "docs" / "figures" / "speed.png"
JOBS = {"Dask": "dask.array.linalg.qr", "orthonormal": "rhqr_dask, orthonormal Q", "default": "rhqr_dask, default Q"}
_COLORS = ("#999999", "#0072b2", "#56b4e9")


def draw(seconds: Mapping[str, Mapping[str, float]]) -> None:
    """For each layout, the seconds of each of the JOBS."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for i, ((job, label), color) in enumerate(zip(JOBS.items(), _COLORS, strict=True)):
        times = [row[job] for row in seconds.values()]
        bars = axes.barh([place + 0.28 * (i - 1) for place in range(len(times))], times, 0.27, color=color, label=label)
        gains = [f" ({row['Dask'] / row[job]:.1f}x)" * (job != "Dask") for row in seconds.values()]
        axes.bar_label(bars, [f"{time:.1f} s{gain}" for time, gain in zip(times, gains, strict=True)], padding=3)
    axes.set_yticks(range(len(seconds)), list(seconds))
    axes.set(title="QR of 1.07 GB of compressed Zarr, on 2 workers", xlabel="seconds")
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(PATH, dpi=100)
