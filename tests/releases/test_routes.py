"""Every route keeps the reads and checkpoint labels of the last release, and its bits wherever it makes no guess."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from rhqr_dask._reads import groups
from tests.releases import routes

RELEASE = "9411e47"
ROOT = Path(__file__).parents[2]
RECORDED = json.loads(Path(__file__).with_name("routes.json").read_text())

# The release lost digits in fits with dependent columns. The tests of lstsq and regress hold these to LAPACK.
CORRECTED = ["lstsq: singular", "summary: singular", "summary: wide"]
# It also rounded predictions to the precision of X.
CORRECTED += ["summary: float32"]


@pytest.fixture(autouse=True)
def recorded_groups(small_groups, monkeypatch):
    monkeypatch.setattr(groups, "GROUP_BYTES", routes.GROUP_BYTES)


def test_every_case_is_recorded():
    assert RECORDED.keys() == routes.CASES.keys()


@pytest.mark.grid
@pytest.mark.parametrize("case", routes.CASES)
def test_reads_and_checkpoint_labels_are_as_recorded(case):
    found = routes.record(case)
    for use in found.values():
        del use["bits"]
    assert found == RECORDED[case]


def released(folder):
    """The folder, after the last release has been put there from the history, beside today's tests."""
    archive = subprocess.run(["git", "archive", RELEASE, "rhqr_dask"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy does not have the commit {RELEASE}")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    (folder / "tests").symlink_to(ROOT / "tests")
    return folder


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_bits_are_those_of_the_last_release(tmp_path):
    """Bits depend on the processor and the BLAS, so the release is run here."""
    released(tmp_path)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for folder, name in ((tmp_path, "released.json"), (ROOT, "now.json")):
        command = [sys.executable, "-m", "tests.releases.routes", tmp_path / name]
        subprocess.run(command, cwd=folder, env=environment, check=True)
    now, before = (json.loads((tmp_path / name).read_text()) for name in ("now.json", "released.json"))
    for case in routes.CASES:
        if case.startswith("lstsq") and "wide" not in case and "sketched" not in case:
            assert now[case]["in memory"]["bits"] == now[case]["held"]["bits"]  # the release took one sketch there
            del now[case]["in memory"], before[case]["in memory"]
    for case in CORRECTED:
        for use in (*now[case].values(), *before[case].values()):
            del use["bits"]
    assert now == before
