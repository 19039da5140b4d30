"""scikit-learn's own tests of the four estimators, with ours in their place."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

# The tests that may fail, each only with this in its failing line or its error. docs/estimators.md has the differences.
WORDING = {
    "test_fit_mle_too_few_samples": "needs at least as many samples as features",
    "test_incremental_pca_validation": "n_components=4 is too large",
    "test_ridge_individual_penalties": "alpha has 4 penalties, but y has 5",
}
PRIVATE = {"test_pca_svd_solver_auto": "_fit_svd_solver"}
SOLVERS = {
    "test_sparse_pca_solver_error": "DID NOT RAISE",
    "test_pca_validation": r"\[(arpack|randomized)-.*DID NOT RAISE|n_components=3 is too large",
    "test_n_components_mle_error": "DID NOT RAISE",
    "test_incremental_pca_sparse": "does not support.*DID NOT RAISE",
    "test_raises_value_error_if_positive_and_sparse": "DID NOT RAISE",
    "test_inplace_data_preprocessing": r"norm\(X - original_X_data\) > ",
    "test_n_iter": r"reg\.n_iter_",
    "test_ridge_fit_intercept_sparse_error": "DID NOT RAISE",
    "test_ridge_fit_intercept_sparse_sag": "solver requires.*DID NOT WARN",
    "test_ridge_positive_error_test": "DID NOT RAISE",
    "test_lbfgs_solver_error": "DID NOT WARN",
}
SHAPES_AND_DTYPES = {
    "test_pca_dtype_preservation": r"pca_32\.components_\.dtype",
    "test_dtype_match": r"coef_32\.dtype",
    "test_dtype_match_cholesky": r"coef_32\.dtype",
    "test_ridge_shapes_type": r"\(1, 10\) == \(10,\)",
    "test_raises_value_error_if_sample_weights_greater_than_1d": "^test_ridge::.*DID NOT RAISE",
}
KNOWN = WORDING | PRIVATE | SOLVERS | SHAPES_AND_DTYPES


def is_known(case, error):
    pattern = KNOWN.get(re.search(r"::(\w+)", case)[1])
    return pattern is not None and re.search(pattern, f"{case} {error}", re.DOTALL) is not None


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_only_known_differences_fail(tmp_path):
    pytest.importorskip("sklearn.decomposition.tests")
    command = [sys.executable, Path(__file__).with_name("swapping.py"), "outcomes.json"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    outcomes = json.loads((tmp_path / "outcomes.json").read_text())
    failed = {case: own["error"] for case, own in outcomes.items() if own["outcome"] == "failed"}
    assert {case: error for case, error in failed.items() if not is_known(case, error)} == {}
    assert sum(own["outcome"] == "passed" for own in outcomes.values()) > 120
    assert failed, "scikit-learn's classes pass all of these, so ours were not in their place"
