"""NIST's certified regressions."""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tests.matrices import data_file

NAMES = ["Filip", "Longley", "Norris", "Wampler1", "Wampler5"]


class Certified(NamedTuple):
    A: np.ndarray  # with a column of ones first
    b: np.ndarray
    coef: np.ndarray
    stderr: np.ndarray
    r2: float


def nist(name):
    lines = data_file(f"nist/{name}.dat").read_text().splitlines()
    coef, stderr = np.loadtxt([line for line in lines[30:60] if re.match(r"\s*B\d+\s", line)], usecols=(1, 2)).T
    r2 = next(float(line.split()[1]) for line in lines[30:60] if "R-Squared" in line)
    table = np.loadtxt(lines[60:])
    A = np.c_[np.ones(len(table)), table[:, 1:]] if name == "Longley" else np.vander(table[:, 1], len(coef), True)
    return Certified(A, table[:, 0], coef, stderr, r2)


def exact_solution(A, b):
    """The normal equations in rational arithmetic."""
    table = np.vectorize(Fraction)(np.c_[A, b])
    N = table[:, :-1].T @ table
    for j in range(len(N)):
        row = N[j] / N[j, j]
        N -= np.outer(N[:, j], row)
        N[j] = row
    return N[:, -1].astype(float)


def digits(x, certified):
    """NIST's log relative error, which is the absolute one where the certified value is zero."""
    return -np.log10(max(np.max(np.abs(x - certified) / np.where(certified, np.abs(certified), 1)), 1e-15))
