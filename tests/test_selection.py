"""The quick run leaves out only what is marked, and CI leaves out nothing."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SUITE = """
import pytest

@pytest.mark.parametrize("case", range(4))
def test_plain(case): pass

@pytest.mark.slow
def test_slow(): pass

@pytest.mark.grid
@pytest.mark.parametrize("case", [*range(7), *(pytest.param(n, marks=pytest.mark.slow) for n in range(10, 20))])
def test_grid(case): pass
"""


@pytest.fixture
def run(tmp_path):
    """Runs pytest on SUITE. Gives the names of the tests that ran, and whether it was called the quick run."""
    (tmp_path / "test_suite.py").write_text(SUITE)
    (tmp_path / "pytest.ini").write_text("[pytest]\naddopts = -v --strict-markers -p tests.selection\n")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}

    def run(*arguments):
        command = [sys.executable, "-m", "pytest", "--color=no", *arguments]
        output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        return re.findall(r"::(\S+) PASSED", output), "quick run" in output

    return run


def test_the_quick_run_has_a_fixed_third_of_each_grid_and_nothing_slow(run):
    names, said_so = run()
    assert said_so and names[:4] == [f"test_plain[{case}]" for case in range(4)]
    assert len(names[4:]) == 3 and set(names[4:]) < {f"test_grid[{case}]" for case in range(7)}
    assert run() == (names, True)


def test_whole_grids_runs_every_test(run):
    names, said_quick = run("--whole-grids")
    assert len(set(names)) == 4 + 1 + 17 and not said_quick


@pytest.mark.parametrize(("name", "count"), [("test_slow", 1), ("test_grid", 17), ("test_grid[12]", 1)])
def test_a_test_that_is_named_runs_whole(run, name, count):
    assert len(run(f"test_suite.py::{name}")[0]) == count


def test_ci_runs_the_readmes_command_with_every_test():
    assert "/pytest -q -n auto\n" in (ROOT / "README.md").read_text()
    commands = [line for line in (ROOT / ".ci/run").read_text().splitlines() if "pytest" in line]
    assert "pytest -q -n auto --whole-grids" in commands and all("--whole-grids" in line for line in commands)
