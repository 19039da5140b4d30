"""One figure for each experiment, with a panel for each quantity."""

from __future__ import annotations

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .experiments import Results
from .measure import COND, COND_W, ERROR, LOSS, RESIDUAL


def draw(title: str, results: Results) -> Figure:
    shown = [q for q in (COND_W, COND, LOSS, ERROR, RESIDUAL) if any(q in curves for curves in results.values())]
    figure = Figure(figsize=(max(3.1 * len(shown), 7.5), 3.5), layout="constrained")
    figure.suptitle(title)
    panels = dict(zip(shown, figure.subplots(1, len(shown)), strict=True))
    legend = {}
    for i, (name, curves) in enumerate(item for item in results.items() if item[0] != "W"):
        for quantity, curve in curves.items():
            style = {"color": f"C{i}", "marker": "o^sxvD"[i % 6], "markersize": 4, "fillstyle": "none"}
            (legend[name],) = panels[quantity].plot(list(curve), list(curve.values()), **style)
    if "W" in results:
        panels[COND_W].plot(list(results["W"][COND_W]), list(results["W"][COND_W].values()), color="black")
    for quantity, panel in panels.items():
        panel.set(title=quantity, xlabel="columns", yscale="log")
        panel.grid(alpha=0.3)
        if panel.get_ylim()[1] < 200 * panel.get_ylim()[0]:  # too few powers of ten to label
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5), numticks=12))
            panel.yaxis.set_major_formatter("{x:.3g}")
        panel.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=6, frameon=False)
    return figure
