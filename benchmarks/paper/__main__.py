"""python -m benchmarks.paper [NAME ...]: rerun the paper's experiments, print their figures and draw their plots."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..harness import DATA, Table
from . import experiments, plots

NAMES = ("double", "single", "mixed", "reconstruct", "blas2_rgs", "trim_double", "trim_single", "gmres")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__.split(": ")[1])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="for the plots (default: %(default)s)")
    parser.add_argument("--scale", type=float, default=1, help="shrink the paper's sizes, for example by 0.2")
    parser.add_argument("--matrix", type=Path, default=DATA / "sparse/SiH4.mtx", help="a Matrix Market file for gmres")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"unknown experiments {sorted(unknown)}; see --help")
    if not 0.03 <= args.scale <= 1:
        parser.error("--scale must lie between 0.03 and 1")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.names or NAMES:
        run = getattr(experiments, name)
        if name == "gmres" and not args.matrix.is_file():
            parser.error(f"gmres needs a Matrix Market file, and there is none at {args.matrix}; use --matrix")
        try:
            results = run(args.matrix if name == "gmres" else args.scale)
        except ValueError as error:
            raise SystemExit(f"{name}: {error}") from None
        title = run.__doc__ + (f", {args.matrix.stem}" if name == "gmres" else "")
        plots.draw(title, results).savefig(args.out / f"{name}.png", dpi=90)
        quantities = list(dict.fromkeys(quantity for curves in results.values() for quantity in curves))
        table = Table(f"{title}: with all columns", "algorithm", *quantities)
        for algorithm, curves in results.items():
            table.row(algorithm, *(curves[q][max(curves[q])] if q in curves else "" for q in quantities))


if __name__ == "__main__":
    main()
