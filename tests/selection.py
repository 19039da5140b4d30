"""Which tests run: a quick selection by default, and every one with --whole-grids."""

import math
import zlib
from collections import defaultdict

MARKERS = [
    "grid: many cases, of which a fixed third runs unless --whole-grids is given",
    "slow: takes many seconds, and runs only with --whole-grids or when it is named",
]


def pytest_addoption(parser):
    parser.addoption("--whole-grids", action="store_true", help="run the slow tests too, and every case of each grid")


def pytest_configure(config):
    for marker in MARKERS:
        config.addinivalue_line("markers", marker)


def _runs_everything(config):
    """Whoever names a test, as in tests/file.py::test_name, means all of it."""
    return config.getoption("--whole-grids") or any("::" in argument for argument in config.args)


def _left_out(items):
    left_out = {item for item in items if item.get_closest_marker("slow")}
    grids = defaultdict(list)
    for item in items:
        if item.get_closest_marker("grid") and item not in left_out:
            grids[item.function].append(item)
    for cases in grids.values():
        # By a hash of the name: every third case in order would give one parameter the same value each time.
        cases.sort(key=lambda item: zlib.crc32(item.name.encode()))
        left_out.update(cases[math.ceil(len(cases) / 3) :])
    return left_out


def pytest_collection_modifyitems(config, items):
    if not _runs_everything(config):
        left_out = _left_out(items)
        items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter, config):
    if not _runs_everything(config):
        terminalreporter.write_line("This was the quick run. Add --whole-grids for the slow tests and all grid cases.")
