import numpy as np
import pytest

from rhqr_dask._cli.main import main
from tests.matrices import normal
from tests.probes import stored


@pytest.fixture
def run(shared_client, tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds W.zarr and b.npy; returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    stored(W := normal(1500, 6), "W.zarr", (500, 6))
    np.save("b.npy", W @ np.arange(6.0))

    def run(line):
        own = line.startswith("plan") or "--scheduler" in line
        return main(line.split() + ["--scheduler", shared_client.scheduler.address] * (not own)), *capsys.readouterr()

    return run
