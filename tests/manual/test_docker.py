"""No Docker engine is needed: the services' commands run as local processes on loopback."""

import contextlib
import json
import os
import re
import shlex
import socket
import subprocess
import sysconfig
import time
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import Client

import rhqr_dask as rq
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import stored

ROOT = Path(__file__).resolve().parents[2]
DOCKERFILE = [
    line.split(" ", 1) for line in (ROOT / "docker/Dockerfile").read_text().splitlines() if line[:1].isalpha()
]
SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]


def interpolate(text, variables):
    """Compose's ${NAME:-default} and ${NAME:?error}."""
    return re.sub(r"\$\{(\w+):[-?]([^}]*)\}", lambda found: str(variables.get(found[1], found[2])), text)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def running(name, variables, folder):
    service = SERVICES[name]
    own = {key: interpolate(value, variables) for key, value in service.get("environment", {}).items()}
    # The image has a user of its own; a test may run as root, which Jupyter refuses by default.
    (folder / "jupyter_server_config.json").write_text('{"ServerApp": {"allow_root": true}}')
    environment = {"PATH": PATH, "HOME": str(folder), "JUPYTER_CONFIG_DIR": str(folder), **own}
    process = psutil.Popen(shlex.split(interpolate(service["command"], variables)), env=environment, cwd=folder)
    try:
        yield process
    finally:
        for one in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
        process.wait()


def status(port, path):
    opener, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic() + 90
    while time.monotonic() < deadline:
        try:
            with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as response:
                return response.status
        except urllib.error.HTTPError as error:
            return error.code
        except OSError:
            time.sleep(0.2)
    pytest.fail(f"nothing answers on port {port}")


@pytest.mark.slow
def test_the_services_form_a_cluster_and_jupyter_asks_for_its_token(tmp_path):
    variables = {f"{name}_PORT": free_port() for name in ("SCHEDULER", "DASHBOARD", "JUPYTER")}
    variables |= {"SCHEDULER_HOST": "127.0.0.1", "JUPYTER_HOST": "127.0.0.1", "JUPYTER_TOKEN": "dummy-token"}
    with contextlib.ExitStack() as stack:
        for name in ("scheduler", "worker", "worker", "jupyter"):
            stack.enter_context(running(name, variables, tmp_path))
        address = interpolate(SERVICES["jupyter"]["environment"]["DASK_SCHEDULER_ADDRESS"], variables)
        stack.enter_context(Client(address, timeout=90)).wait_for_workers(2, timeout=90)
        W = normal(3000, 8)
        stored(W, tmp_path / "W.zarr", (500, 8))
        assert_promises(W, rq.qr(tmp_path / "W.zarr").to_zarr(tmp_path / "QR.zarr"))
        assert status(variables["DASHBOARD_PORT"], "/health") == 200
        assert status(variables["JUPYTER_PORT"], "/api/contents") == 403
        assert status(variables["JUPYTER_PORT"], "/api/contents?token=dummy-token") == 200


def test_ports_are_published_on_loopback_and_the_data_is_shared():
    ports = [interpolate(port, {}) for service in SERVICES.values() for port in service.get("ports", [])]
    assert sorted(ports) == ["127.0.0.1:8787:8787", "127.0.0.1:8888:8888"]
    assert all(service["volumes"] == ["data:/data"] for service in SERVICES.values())


def test_the_image_copies_what_exists_and_runs_its_command_as_a_user():
    copied = [word for verb, rest in DOCKERFILE if verb == "COPY" for word in rest.split()[:-1] if word[0] != "-"]
    allowed = (ROOT / ".dockerignore").read_text().split()
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in copied)
    last = dict(DOCKERFILE)
    assert last["USER"] not in ("root", "0")
    assert "demo" in subprocess.check_output(json.loads(last["CMD"]), env=os.environ | {"PATH": PATH}, text=True)
