"""Runs scikit-learn's own tests with our estimators in place of its own, and writes their outcomes as JSON.

python tests/estimators/swapping.py outcomes.json [--every-case]
"""

import contextlib
import functools
import inspect
import json
import os
import random
import re
import sys
import tempfile
from pathlib import Path

import pytest
from sklearn import decomposition, linear_model
from sklearn.linear_model import _base

from rhqr_dask import estimators

MODULES = [
    "sklearn.decomposition.tests.test_pca",
    "sklearn.decomposition.tests.test_incremental_pca",
    "sklearn.linear_model.tests.test_base",
    "sklearn.linear_model.tests.test_ridge",
]
OURS = re.compile(r"\b(PCA|IncrementalPCA|LinearRegression|Ridge)\(")

# Parameters that choose a solver, which has no effect here, or one of SciPy's equivalent classes of sparse matrix.
IDLE = {"solver", "svd_solver", "other_svd_solver", "copy", "sparse_container", "csr_container", "X_container"}
MOST_CASES = 4


@functools.cache
def makes_ours(function):
    """Whether its code makes one of our classes: itself, in its decorators, or in a function of its module."""
    code = re.sub(r'""".*?"""|#[^\n]*', "", inspect.getsource(function), flags=re.DOTALL)
    module = inspect.getmodule(function)
    named = (getattr(module, word, None) for word in set(re.findall(r"\w+", code)))
    helpers = [own for own in named if inspect.isfunction(own) and own.__module__ == module.__name__]
    return bool(OURS.search(code)) or any(makes_ours(own) for own in helpers if own.__name__ != function.__name__)


def thinned(items):
    """Up to MOST_CASES of each test, drawn with a fixed seed, no two of which differ only in idle parameters."""
    tests = {}
    for item in random.Random(0).sample(items, len(items)):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        sparse = any(callable(value) and "sparse" in value.__module__ for name, value in given.items() if name in IDLE)
        others = [(name, repr(value)) for name, value in given.items() if name not in IDLE]
        tests.setdefault(item.function, {}).setdefault((sparse, *others), item)
    # Tests of RidgeCV are left out. They fit ours hundreds of times, only as their yardstick.
    chosen = [list(cases.values()) for test, cases in tests.items() if "cv" not in test.__name__]
    kept = {item for cases in chosen for item in cases[:MOST_CASES]}
    return [item for item in items if item in kept]


class Recorder:
    def __init__(self, every_case):
        self.every_case = every_case
        self.outcomes = {}

    def pytest_collection_modifyitems(self, items):
        ours = [item for item in items if makes_ours(item.function)]
        items[:] = ours if self.every_case else thinned(ours)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if call.when == "call" or not report.passed:
            lines = [str(entry.statement) for entry in call.excinfo.traceback.filter(in_tests)] if report.failed else []
            error = "\n".join([*lines, call.excinfo.exconly()]) if report.failed else ""
            self.outcomes[f"{item.path.stem}::{item.name}"] = {"outcome": report.outcome, "error": error}
        return report


def in_tests(entry):
    return Path(entry.path).name.startswith("test_")


def main(path, *flags):
    os.environ["SKLEARN_SKIP_NETWORK_TESTS"] = "1"
    decomposition.PCA = estimators.PCA
    decomposition.IncrementalPCA = estimators.IncrementalPCA
    linear_model.LinearRegression = _base.LinearRegression = estimators.LinearRegression
    linear_model.Ridge = estimators.Ridge
    recorder = Recorder("--every-case" in flags)
    # In the repository, pytest would take its settings, which turn scikit-learn's own warnings into errors.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        status = pytest.main(["-q", "--tb=no", "-p", "no:cacheprovider", "--pyargs", *MODULES], [recorder])
    Path(path).write_text(json.dumps(recorder.outcomes))
    return 0 if status == pytest.ExitCode.TESTS_FAILED else status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
