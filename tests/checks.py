"""The promises of the library, measured with NumPy alone."""

import numpy as np


def eps(X):
    return float(np.finfo(X.dtype).eps)


def wide(X):
    return np.asarray(X).astype(np.result_type(X.dtype, np.float64))


def backward_error(W, Q, R):
    """The largest |w_j - Q r_j| / |w_j|, in units of eps. A zero column must be met exactly."""
    size = np.abs(wide(W)).max(axis=0, initial=0)
    assert not R[:, size == 0].any()
    W, R = wide(W)[:, size > 0] / size[size > 0], wide(R)[:, size > 0] / size[size > 0]
    return (np.linalg.norm(W - wide(Q) @ R, axis=0) / np.linalg.norm(W, axis=0)).max(initial=0) / eps(Q)


def orthogonality(Q):
    """|Q^H Q - I|_2 in units of eps.

    With equal rows, a plain product can itself be wrong by thousands of eps. That of the first 24 bits is exact.
    """
    whole = wide(Q)
    high = np.round(whole * 2.0**24) / 2.0**24
    rest = (whole + high).conj().T @ (whole - high)
    loss = high.conj().T @ high - np.eye(Q.shape[1]) + (rest + rest.conj().T) / 2
    return np.abs(np.linalg.eigvalsh(loss)).max(initial=0) / eps(Q)


def assert_promises(W, f):
    f = f.persist()
    Q, R = f.compute()
    k = min(W.shape)
    assert (Q.shape, R.shape) == ((len(W), k), (k, W.shape[1]))
    assert Q.dtype == R.dtype == f.Q.dtype == f.R.dtype
    assert np.array_equal(R, np.triu(R))
    assert (R.diagonal().real >= 0).all() and not R.diagonal().imag.any()
    assert backward_error(W, Q, R) <= 100
    assert not k or np.linalg.cond(wide(Q)) <= 4
    if f.basis == "orthonormal":
        assert orthogonality(Q) <= 300
    if f.basis == "sketch-orthonormal":
        assert orthogonality(f.sketch(f.Q).compute()) <= 300
    return Q, R
