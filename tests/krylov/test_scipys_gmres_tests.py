"""SciPy's own tests of gmres, with ours in its place."""

import re
import subprocess
import sys

import pytest

_RUN = """
import sys, pytest, rhqr_dask, scipy.sparse.linalg as linalg
from scipy._lib import _array_api
from scipy.sparse.linalg import _isolve
# Newer tests look up each solver in a table of the array libraries that it supports.
capabilities = getattr(_array_api, "xp_capabilities_table", {})
if linalg.gmres in capabilities:
    capabilities[rhqr_dask.gmres] = capabilities[linalg.gmres]
linalg.gmres = _isolve.gmres = _isolve.iterative.gmres = rhqr_dask.gmres
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "--pyargs", "scipy.sparse.linalg._isolve.tests.test_iterative",
    "-k", "gmres and not lgmres"]))
"""


@pytest.mark.slow
def test_they_pass(tmp_path):
    pytest.importorskip("scipy.sparse.linalg._isolve.tests")
    done = subprocess.run([sys.executable, "-c", _RUN], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and int(re.search(r"(\d+) passed", done.stdout)[1]) > 50, done.stdout[-3000:]
