"""Imports point down the list of layers, and private APIs stay in one file each."""

import ast
from pathlib import Path

import rhqr_dask

LAYERS = ["_cli", "_solvers", "_store", "_chunked", "dense", "_sketch", "_kernels"]
ROOT = Path(rhqr_dask.__file__).parent


def imports():
    for layer in LAYERS:
        for path in (ROOT / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom):
                    yield layer, path.name, "." * node.level + (node.module or "")
                elif isinstance(node, ast.Import):
                    yield from ((layer, path.name, alias.name) for alias in node.names)


def test_imports_point_down():
    for layer, file, module in imports():
        target = module.removeprefix("..").split(".")[0]
        assert target not in LAYERS[: LAYERS.index(layer)], (file, module)
        assert LAYERS.index(layer) < LAYERS.index("dense") or target not in ("dask", "distributed"), (file, module)


def test_private_apis_are_kept_apart():
    users = {file for _, file, module in imports() if module.startswith(("dask._", "distributed._", "zarr.core"))}
    assert users == {"internals.py", "objects.py"}
