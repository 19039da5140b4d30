"""Every solver as a function of its matrix, so that a kind of input or a fault can be tried on all of them."""

import numpy as np

import rhqr_dask as rq

SOLVERS = {
    "qr": lambda A: rq.qr(A).R,
    "svd": lambda A: rq.svd(A).s,
    "lstsq": lambda A: rq.lstsq(A, A).x,
    "pivoted_qr": lambda A: rq.pivoted_qr(A).R,
    "householder": lambda A: rq.householder(A).R,
    "summarize": lambda A: rq.summarize(A).mean,
    "pca": lambda A: rq.pca(A).singular_values,
}

# These need only open the matrix.
CALLS = SOLVERS | {"plan": rq.plan}


def solved(solver, A):
    return np.asarray(SOLVERS[solver](A))
