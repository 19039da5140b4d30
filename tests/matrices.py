"""Hard matrices, and where the public data lies."""

from pathlib import Path

import numpy as np
import pytest

from rhqr_dask._cli.commands import paper_matrix

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return DATA / name


def optdigits():
    table = np.loadtxt(data_file("tall/optdigits.tes"), delimiter=",")
    return table[:, :64], table[:, 64]


def normal(n, m, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(n, m))
    return (W + 1j * rng.normal(size=(n, m)) if np.dtype(dtype).kind == "c" else W).astype(dtype)


def with_spectrum(n, s, dtype=np.float64):
    U, V = (np.linalg.qr(normal(rows, len(s), np.result_type(dtype, float), 1))[0] for rows in (n, len(s)))
    return (U * s @ V).astype(dtype)


def paper(n, m):
    return paper_matrix(np.linspace(0, 1, n), m)


def kahan(m):
    return np.sin(1.2) ** np.arange(m)[:, None] * (np.eye(m) - np.cos(1.2) * np.triu(np.ones((m, m)), 1))


def _replace(W, columns, value):
    W[:, columns] = value
    return W


def _one_hot(n, m):
    return np.c_[np.eye(m - 1)[np.random.default_rng(0).integers(m - 1, size=n)], np.ones(n)]


HARD = {
    "paper": paper,
    "duplicates": lambda n, m: normal(n, m)[:, np.arange(m) // 2],
    "zero columns": lambda n, m: _replace(normal(n, m), [0, m // 2, -1], 0),
    "constant columns": lambda n, m: _replace(normal(n, m), [0, 1, -1], [0.1, 3, 0.7]),
    "all zero": lambda n, m: np.zeros((n, m)),
    "all equal": lambda n, m: np.full((n, m), 0.1),
    "one-hot": _one_hot,
    "kahan": lambda n, m: np.linalg.qr(normal(n, m))[0] @ kahan(m),
    "kahan on top": lambda n, m: np.r_[kahan(m), np.zeros((n - m, m))],
    "vandermonde": lambda n, m: np.vander(np.linspace(0, 1, n), m, increasing=True),
    "rank 5": lambda n, m: normal(n, 5) @ normal(5, m, seed=1),
    "rank 1 on top": lambda n, m: np.r_[normal(m, 1) @ normal(1, m), np.zeros((n - m, m))],
    "coherent": lambda n, m: np.eye(n, m, -m),
    "identity on top": np.eye,
    "heavy rows": lambda n, m: normal(n, m) * np.logspace(0, -12, n)[:, None] ** 20,
    "scaled": normal,
    "scaled and dependent": lambda n, m: normal(n, 5) @ normal(5, m, seed=1),
}


def hard(name, n, m, dtype=np.float64):
    W = HARD[name](n, m)
    if name.startswith("scaled"):
        limit = 200 if np.finfo(dtype).bits == 64 else 30
        W = W * np.random.default_rng(0).permutation(np.logspace(-limit, limit, m))
    if np.dtype(dtype).kind == "c":
        W = np.exp(1j * np.arange(n))[:, None] * W * np.exp(2j * np.arange(m))
    return W.astype(dtype)
