import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)

_STABILITY = """
from benchmarks.paper.measure import COND, COND_W, ERROR, LOSS
worst = lambda curve: max(curve.values())
assert worst(single["W"][COND_W]) > 1e7 and worst(single["RHQR"][LOSS]) < 1e-5 and worst(single["RGS"][LOSS]) > 0.1
assert worst(single["CGS"][COND]) > 2 and worst(single["MGS"][COND]) > 2
assert worst(once["qr, with the floor"][COND]) < 2 < worst(once["randomized Cholesky QR"][COND])
assert worst(trimmed["trimRHQR, l = 300"][ERROR]) < 1e-5
"""

_MODELS = """
assert (fit.rows, round(fit.r2, 4), scores.shape) == (442, 0.5177, (1797, 6))
assert plain.dropped == 120 and clustered.stderr[1] > 5 * plain.stderr[1]
assert (np.isnan(trends.coef).ravel() == np.isnan(field[0]).ravel()).all()
"""

_SNAPSHOTS = """
assert (np.diag(found.abs()) > 0.99).all() and abs(left_over - 0.5) < 0.02 and not folder.exists()
assert (np.isnan(smooth) == np.isnan(measured)).all() and 0.1 < np.isnan(smooth).mean() < 0.3
"""

# For each notebook, what must be true of its variables at the end, and how many plots it draws.
EXPECTED = {
    "1-quick-start": ("assert rank == 127 and found.ok and len(seconds) == 3 and not folder.exists()", 1),
    "2-larger-than-memory": ("assert rank == m and np.allclose(x, truth, 1e-3) and not folder.exists()", 1),
    "3-stability": (_STABILITY, 3),
    "4-regression-and-pca": (_MODELS, 3),
    "5-snapshots": (_SNAPSHOTS, 3),
}


def assert_readable(notebook, name):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == EXPECTED[name][1]
    texts = [output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs]
    bars = [text for text in texts if "%|" in text]
    assert all(re.fullmatch(r"[\w ]+: 100%\|.*B/s\]", text) for text in bars) and (bars or name == "3-stability")
    return outputs


@each_notebook
def test_a_notebook_is_committed_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)) and path.stat().st_size < 400_000
    for output in assert_readable(notebook, path.stem):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text", "") + "".join(v for kind, v in output.get("data", {}).items() if kind != "image/png")
        assert not re.search(r"/(tmp|home|root|work|Users)/|127\.0\.0\.1", text)


@each_notebook
@pytest.mark.slow
def test_a_notebook_runs_at_a_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("RHQR_NOTEBOOK_SCALE", "0.03")
    for name in ("RHQR_DATA", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(EXPECTED[path.stem][0]))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": FOLDER}}).execute()
    assert_readable(notebook, path.stem)
