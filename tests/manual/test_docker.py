"""No image is built here, which docker/check.py does: the services' commands run as local processes on loopback."""

import contextlib
import json
import os
import re
import runpy
import subprocess
import sysconfig
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import Client

import rhqr_dask as rq
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import stored

ROOT = Path(__file__).resolve().parents[2]
DOCKERFILE = [
    line.split(" ", 1) for line in (ROOT / "docker/Dockerfile").read_text().splitlines() if line[:1].isalpha()
]
PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
check = SimpleNamespace(**runpy.run_path(str(ROOT / "docker/check.py")))  # `import docker` would find Docker's library


@pytest.mark.slow
def test_the_services_form_a_cluster_and_jupyter_asks_for_its_token(tmp_path, capfd):
    # The image has a user of its own; a test may run as root, which Jupyter refuses by default.
    (tmp_path / "jupyter_server_config.json").write_text('{"ServerApp": {"allow_root": true}}')
    common = {"PATH": PATH} | dict.fromkeys(["HOME", "JUPYTER_CONFIG_DIR", "RHQR_DATA"], str(tmp_path))
    variables = check.new_variables()
    of_jupyter = check.on_loopback("jupyter", variables).environment

    def execute(command):
        subprocess.run(command, env=common | of_jupyter, check=True)

    with contextlib.ExitStack() as stack:
        for name in check.REPLICAS:
            service = check.on_loopback(name, variables)
            stack.enter_context(check.running(service.command, env=common | service.environment, cwd=tmp_path))
        check.check_services(execute, variables, "data")
        stack.enter_context(Client(of_jupyter["DASK_SCHEDULER_ADDRESS"], timeout=90))
        W = normal(3000, 8)
        stored(W, tmp_path / "W.zarr", (500, 8))
        assert_promises(W, rq.qr(tmp_path / "W.zarr").to_zarr(tmp_path / "QR.zarr"))
    assert "ok: the workers read a matrix" in capfd.readouterr().out


def test_ports_are_published_on_loopback_and_the_data_is_shared():
    services = check.SERVICES.values()
    ports = [check.interpolate(port, {}) for service in services for port in service.get("ports", [])]
    assert sorted(ports) == ["127.0.0.1:8787:8787", "127.0.0.1:8888:8888"]
    assert all(service["volumes"] == ["data:/data"] for service in services)


def test_the_image_copies_what_exists_and_runs_its_command_as_a_user():
    copied = [word for verb, rest in DOCKERFILE if verb == "COPY" for word in rest.split()[:-1] if word[0] != "-"]
    allowed = (ROOT / ".dockerignore").read_text().split()
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in copied)
    last = dict(DOCKERFILE)
    assert last["USER"] not in ("root", "0")
    assert "demo" in subprocess.check_output(json.loads(last["CMD"]), env=os.environ | {"PATH": PATH}, text=True)


def test_the_image_has_every_extra_but_those_for_contributors():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]

    def named_in(text):
        names = {name for group in re.findall(r"(?:\.|rhqr-dask)\[([\w,]+)\]", text) for name in group.split(",")}
        return names.union(*(named_in(" ".join(extras[name])) for name in names))

    assert extras.keys() - named_in((ROOT / "docker/Dockerfile").read_text()) == {"test", "lint", "benchmarks"}
