"""Build the image, start the services of compose.yaml from it on loopback, and use them. Nothing is left behind.

It takes Docker if an engine answers. Otherwise it needs root, buildah and debootstrap.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import secrets
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil
import yaml

HERE = Path(__file__).resolve().parent
SERVICES = yaml.safe_load((HERE / "compose.yaml").read_text())["services"]
REPLICAS = [name for name, service in SERVICES.items() for _ in range(service.get("deploy", {}).get("replicas", 1))]

# The release of Debian under the Dockerfile's base. Its own Python has the same minor version.
DEBIAN = "trixie"

Variables = Mapping[str, str]

# Runs a command where Jupyter runs, with its user and environment, and raises if that fails.
Execute = Callable[[Sequence[str]], object]


class Service(NamedTuple):
    command: list[str]
    environment: dict[str, str]


def interpolate(text: str, variables: Variables) -> str:
    """Compose's ${NAME:-default} and ${NAME:?error}."""
    return re.sub(r"\$\{(\w+):[-?]([^}]*)\}", lambda found: variables.get(found[1], found[2]), text)


def on_loopback(name: str, variables: Variables) -> Service:
    """A service for where all share this machine's network, and so have no host names."""
    variables = {**variables, "SCHEDULER_HOST": "127.0.0.1", "JUPYTER_HOST": "127.0.0.1"}
    environment = {key: interpolate(text, variables) for key, text in SERVICES[name].get("environment", {}).items()}
    return Service(shlex.split(interpolate(SERVICES[name]["command"], variables)), environment)


def new_variables() -> dict[str, str]:
    """A token, and ports that are free."""
    with contextlib.ExitStack() as stack:
        ports = {
            f"{name}_PORT": str(stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1])
            for name in ("SCHEDULER", "DASHBOARD", "JUPYTER")
        }
    return ports | {"JUPYTER_TOKEN": secrets.token_hex()}


@contextlib.contextmanager
def running(command: Sequence[str], **options: object) -> Iterator[None]:
    """A process, which is killed at the end with all that it started."""
    process = psutil.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)
    try:
        yield
    finally:
        for one in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
        process.wait()


@contextlib.contextmanager
def with_docker(variables: Variables) -> Iterator[Execute]:
    def compose(*words: str) -> None:
        subprocess.run([*prefix, *words], env={**os.environ, **variables}, stdin=subprocess.DEVNULL, check=True)

    # A project of its own has a volume of its own, so that the user's is not the one that is deleted.
    prefix = ["docker", "compose", "--file", str(HERE / "compose.yaml"), "-p", f"rhqr-check-{secrets.token_hex(4)}"]
    try:
        compose("up", "--build", "--detach")
        yield lambda command: compose("exec", "-T", "jupyter", *command)
    finally:
        compose("down", "--volumes", "--rmi", "local")


class Buildah:
    """Images and containers in one folder. They need no daemon, and share this machine's network."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._prefix = ["buildah", "--storage-driver=vfs", f"--root={folder}/storage", f"--runroot={folder}/run"]

    def _output(self, *words: str) -> str:
        return subprocess.check_output([*self._prefix, *words], text=True).strip()

    def bootstrap(self) -> str:
        """A stand-in for the base: Debian, with its Python's pip and scripts in /usr/local."""
        container = self.container("scratch")
        root = self._output("mount", container)
        packages = "--include=python3-venv,ca-certificates"
        subprocess.run(["debootstrap", "--variant=minbase", packages, DEBIAN, root], check=True)
        subprocess.run(["chroot", root, "python3", "-m", "venv", "/usr/local"], check=True)
        self._output("config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", container)
        return self._output("commit", "--quiet", "--rm", container)

    def build(self, base: str) -> str:
        """pip gets this machine's certificates, which a proxy may need. They do not stay in the image."""
        options = ["--isolation=chroot", f"--from={base}", f"--file={HERE}/Dockerfile", "--tag=rhqr-dask"]
        if certificates := ssl.get_default_verify_paths().cafile:
            options.append(f"--volume={certificates}:/etc/ssl/certs/ca-certificates.crt:ro")
        subprocess.run([*self._prefix, "build", *options, str(HERE.parent)], check=True)
        return "localhost/rhqr-dask"

    def container(self, image: str) -> str:
        return self._output("from", "--pull-never", image)

    def create_volume(self, container: str) -> None:
        """As in Docker, it starts as a copy of the image's folder, with its owner."""
        subprocess.run(["cp", "-a", f"{self._output('mount', container)}/data", self._folder / "data"], check=True)

    def command(self, container: str, service: Service) -> list[str]:
        options = [f"--env={name}={value}" for name, value in service.environment.items()]
        options += ["--isolation=chroot", f"--volume={self._folder}/data:/data"]
        return [*self._prefix, "run", *options, container, "--", *service.command]


@contextlib.contextmanager
def with_buildah(variables: Variables) -> Iterator[Execute]:
    with tempfile.TemporaryDirectory(prefix="rhqr-image-") as folder, contextlib.ExitStack() as stack:
        os.chmod(folder, 0o711)  # the image's user must get through it
        buildah = Buildah(Path(folder))
        image = buildah.build(buildah.bootstrap())
        containers = [buildah.container(image) for _ in REPLICAS]
        buildah.create_volume(containers[0])
        for name, container in zip(REPLICAS, containers, strict=True):
            stack.enter_context(running(buildah.command(container, on_loopback(name, variables))))
        container, jupyter = containers[REPLICAS.index("jupyter")], on_loopback("jupyter", variables)
        yield lambda command: subprocess.run(
            buildah.command(container, jupyter._replace(command=list(command))), stdin=subprocess.DEVNULL, check=True
        )


def status(port: str, path: str) -> int:
    """The HTTP status, as soon as something answers."""
    opener, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic() + 90
    while time.monotonic() < deadline:
        try:
            with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as response:
                return response.status
        except urllib.error.HTTPError as error:
            return error.code
        except OSError:
            time.sleep(0.2)
    raise TimeoutError(f"Nothing answers on port {port}.")


def check_services(execute: Execute, variables: Variables, *checks: str) -> None:
    """The published ports from outside, and then those `checks` of inside.py, or all."""
    assert status(variables["DASHBOARD_PORT"], "/health") == 200
    assert status(variables["JUPYTER_PORT"], "/api/contents") == 403
    assert status(variables["JUPYTER_PORT"], f"/api/contents?token={variables['JUPYTER_TOKEN']}") == 200
    print("ok: the dashboard answers, and Jupyter asks for its token", flush=True)
    execute(["python", "-c", (HERE / "inside.py").read_text(), *checks])


def _docker_answers() -> bool:
    probes = (["docker", "compose", "version"], ["docker", "info"])
    return bool(shutil.which("docker")) and not any(subprocess.run(p, capture_output=True).returncode for p in probes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=("docker", "buildah"), help="(default: Docker if it answers)")
    engine = parser.parse_args().engine or ("docker" if _docker_answers() else "buildah")
    if engine == "docker" and not _docker_answers():
        parser.error("no Docker engine with Compose answers. Start one, or pass --engine buildah.")
    if engine == "buildah" and (os.geteuid() or not all(map(shutil.which, ("buildah", "debootstrap")))):
        parser.error("without Docker, run this as root, after: apt-get install buildah debootstrap")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that this too stops the services
    variables = new_variables()
    with (with_docker if engine == "docker" else with_buildah)(variables) as execute:
        check_services(execute, variables)
    print(f"The image and its services work with {engine}.")


if __name__ == "__main__":
    main()
