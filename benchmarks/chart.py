"""The charts of the README and the manual."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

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


class Cell(NamedTuple):
    """Our seconds over those of the job's limit, and over those of the fastest peer."""

    over_limit: float
    over_peer: float
    peer: str


def draw_grid(cells: Mapping[tuple[str, str], Mapping[int, Cell]]) -> None:
    """For each job and dtype, a Cell for each number of columns."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5.6), layout="constrained")
    widths = list(next(iter(cells.values())))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, field, title in zip(panels, Cell._fields, ("its limit", "the fastest peer"), strict=False):
        ratios = [[getattr(cell, field) for cell in row.values()] for row in cells.values()]
        image = axes.imshow(ratios, cmap="RdBu_r", norm=LogNorm(1 / 8, 8), aspect="auto")
        for i, row in enumerate(cells.values()):
            for j, cell in enumerate(row.values()):
                text = f"{ratios[i][j]:.2f}" + (f"\n{cell.peer}" if field == "over_peer" else "")
                color = "black" if 1 / 3.5 < ratios[i][j] < 3.5 else "white"
                axes.text(j, i, text, ha="center", va="center", color=color, fontsize=9)
        axes.set_xticks(range(len(widths)), [f"{m:,}" for m in widths])
        axes.set(title=f"Our time over that of {title}", xlabel="columns")
    panels[0].set_yticks(range(len(cells)), [", ".join(key) for key in cells])
    ticks = [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8]
    bar = figure.colorbar(image, ax=panels, ticks=ticks, format="%.3g", label="under 1, ours is faster")
    bar.minorticks_off()
    figure.savefig(PATH.with_name("grid.png"), dpi=100)
