"""The paper's claims that reproduce, on its matrix at a smaller size. docs/paper.md has them in full."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import rhqr_dask as rq
from benchmarks.paper import baselines, experiments
from benchmarks.paper.measure import COND, COND_W, ERROR, LOSS, RESIDUAL
from tests.checks import backward_error, orthogonality
from tests.matrices import data_file, normal, paper

SINGLE, HALF = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float16))


def worst(curves, quantity):
    return max(curves[quantity].values())


@pytest.mark.parametrize(
    ("experiment", "scale", "eps"),
    [(experiments.double, 0.3, 2.0**-52), (experiments.single, 0.4, SINGLE), (experiments.mixed, 0.2, HALF)],
)
@pytest.mark.grid
def test_rhqr_is_stable_where_rgs_is_not(experiment, scale, eps):
    results = experiment(scale)
    assert worst(results["W"], COND_W) > 1 / eps
    assert worst(results["RHQR"], COND) < 2
    assert worst(results["RHQR"], LOSS) < 20 * eps and worst(results["RHQR"], ERROR) < 20 * eps
    assert worst(results["RGS"], LOSS) > 0.1 and worst(results["RGS"], ERROR) < 20 * eps


def test_with_the_floor_recrhqr_is_ahead_of_randomized_cholesky_qr():
    results = experiments.reconstruct(0.2)
    assert worst(results["qr, with the floor"], COND) < 2 < worst(results["randomized Cholesky QR"], COND)
    assert all(worst(curves, ERROR) < 100 * SINGLE for curves in results.values())


def test_blas2_rgs_stays_conditioned_and_its_full_correction_is_orthonormal():
    results = experiments.blas2_rgs(0.2)
    for name in ("BLAS2-RGS, Q", "BLAS2-RGS, Q T"):
        assert worst(results[name], COND) < 20 and worst(results[name], ERROR) < 20 * SINGLE
    assert worst(results["BLAS2-RGS, [I - T; Q T]"], LOSS) < 20 * SINGLE


def test_trim_is_stable_with_a_sketch_smaller_than_m_but_above_the_rank():
    W = paper(5000, 600).astype(np.float32)
    H = rq.dense.trim_rhqr_left(W, sketch="srht", sketch_size=300)
    assert np.linalg.cond(H.thin_q()) < 50 and backward_error(W, H.thin_q(), H.R) <= 100


def test_both_kinds_of_gmres_converge():
    for curves in experiments.gmres(data_file("sparse/SiH4.mtx"), steps=150).values():
        assert worst(curves, COND) < 2 and worst(curves, LOSS) < 20 * SINGLE
        assert curves[RESIDUAL][150] < 20 * SINGLE


def test_the_baselines_are_right_on_an_easy_matrix():
    W = normal(3000, 10)
    omega, f = baselines.omega(3000, 200), rq.qr(W)
    for algorithm in (baselines.cgs, baselines.mgs):
        Q, R = algorithm(W)
        assert backward_error(W, Q, R) < 20 and orthogonality(Q) < 20
    for algorithm, sketch in [
        (baselines.rgs, omega),
        (baselines.randomized_cholesky_qr, omega),
        (baselines.rec_rhqr_in_one_precision, lambda X: f.sketch(X).compute()),
    ]:
        Q, R = algorithm(W, sketch)
        assert backward_error(W, Q, R) < 20 and orthogonality(sketch(Q)) < 20


def test_the_command_takes_any_matrix_market_file(tmp_path):
    A = scipy.sparse.diags_array([1j, 4, -1], offsets=[-1, 0, 1], shape=(40, 40))
    scipy.io.mmwrite(tmp_path / "own.mtx", A)
    command = [sys.executable, "-m", "benchmarks.paper", "gmres", "--matrix", tmp_path / "own.mtx", "--out", tmp_path]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert all(float(line.split("|")[-2]) < 1e-5 for line in printed.splitlines()[-2:])
    assert (tmp_path / "gmres.png").read_bytes().startswith(b"\x89PNG")
