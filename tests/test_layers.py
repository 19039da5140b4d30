"""Imports point down the list of layers, and private APIs stay in one file each."""

import ast
from pathlib import Path

import rhqr_dask

LAYERS = ["_cli", "_estimators", "_models", "_linalg", "_krylov", "_jobs", "_store", "_methods"]
LAYERS += ["_reads", "_inputs", "dense", "_core", "_sketch", "_kernels"]
ROOT = Path(rhqr_dask.__file__).parent


def imports():
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield path, "." * node.level + (node.module or "")
            elif isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


def test_imports_point_down():
    for path, module in imports():
        if path.parent != ROOT:
            level, target = LAYERS.index(path.relative_to(ROOT).parts[0]), module.lstrip(".").split(".")[0]
            assert target not in LAYERS[:level], (path, module)
            assert level < LAYERS.index("dense") or target not in ("dask", "distributed"), (path, module)


def test_no_layer_reaches_into_the_dense_algorithms():
    assert not [path for path, module in imports() if module.startswith("..dense")]


def test_private_apis_are_kept_apart():
    users = {path.name for path, module in imports() if module.startswith(("dask._", "distributed._", "zarr.core"))}
    assert users == {"_dask_internals.py", "_zarr_internals.py"}
