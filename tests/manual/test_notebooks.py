from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"

# For each notebook, what must be true of its variables at the end, and how many plots it draws.
EXPECTED = {
    "1-quick-start": ("assert Q.shape == W.shape and f.basis == 'conditioned'", 0),
    "2-larger-than-memory": ("assert rank == m and np.allclose(x, truth, 1e-3) and not folder.exists()", 1),
    "3-stability": ("", 3),
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("RHQR_NOTEBOOK_SCALE", "0.03")
    for name in ("RHQR_DATA", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    notebook, (check, plots) = nbformat.read(path, as_version=4), EXPECTED[path.stem]
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit notebooks without their outputs"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": FOLDER}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == plots
    assert any("100% Completed" in output.get("text", "") for output in outputs) or path.stem == "3-stability"
