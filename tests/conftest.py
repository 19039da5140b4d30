import contextlib
import gc
import sys
import threading
import uuid

import dask
import fsspec
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from rhqr_dask._inputs import base, chunking, retry, turning
from rhqr_dask._inputs.zarr import scanning
from rhqr_dask._reads import groups
from rhqr_dask._store import layout

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# No test needs these monitors, and at their default rates even an idle cluster takes processor time.
dask.config.set(
    {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
    }
)

# A LocalCluster gives up on a killed worker after 15 s, which a restart on a busy machine can take.
dask.config.set({"distributed.deploy.lost-worker-timeout": "5m"})


def local_cluster(**options):
    """Workers without processes get no memory limit: they would count all that earlier tests left, and pause."""
    limit = "2GB" if options.get("processes", True) else 0
    defaults = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": limit}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet, **defaults | options)


def pytest_collection_finish():
    """The collector would otherwise walk all imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def single_threaded_blas():
    """Tests run side by side, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


def close_files_of_xarray():
    """The scheduler's thread would close them at any time, which crashes a test that is using netCDF4 just then."""
    if backends := sys.modules.get("xarray.backends"):
        with backends.netCDF4_.NETCDF4_PYTHON_LOCK:
            while backends.file_manager.FILE_CACHE:
                backends.file_manager.FILE_CACHE.popitem()[1].close()


@pytest.fixture(autouse=True)
def no_files_left_open():
    yield
    close_files_of_xarray()


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    """Test matrices are tiny. Without this each would be one task, and no tree would be tested."""
    monkeypatch.setattr(groups, "GROUP_BYTES", 2**14)


@pytest.fixture
def small_limits(monkeypatch):
    """A task takes 64 kB in place of 64 MB, and the other sizes shrink with that. All bundles go to disk."""
    for module, names in {
        chunking: ["CHUNK_BYTES", "_LARGEST_STORED_BYTES"],
        turning: ["BUNDLE_BYTES"],
        base: ["SCAN_BYTES"],
        layout: ["JOINT_BYTES"],
        scanning: ["SMALL_BYTES", "LARGE_BYTES"],
    }.items():
        for name in names:
            monkeypatch.setattr(module, name, getattr(module, name) // 1024)
    monkeypatch.setattr(turning, "IN_MEMORY_BYTES", 0)


@pytest.fixture(scope="session")
def shared_client():
    # `with Client(...)` would make it the current client of every later test.
    with local_cluster() as cluster, contextlib.closing(Client(cluster, set_as_default=False)) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """Two worker processes on loopback, as the scheduler of this test."""
    with dask.config.set(scheduler=shared_client), shared_client.as_current():
        yield shared_client


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(retry, "FIRST_PAUSE", 0.001)


@pytest.fixture(scope="session")
def s3_options():
    """For a moto server on loopback, with dummy credentials."""
    # The S3 service alone: moto's server of all services looks through its own folders on every request.
    service = pytest.importorskip("moto.moto_server.werkzeug_app").create_backend_app("s3")
    server = pytest.importorskip("werkzeug.serving").make_server("127.0.0.1", 0, service, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    yield {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint, "client_kwargs": {"region_name": "eu-west-1"}}
    server.shutdown()


class Place:
    """A local folder or an S3 bucket, as fsspec sees it."""

    def __init__(self, filesystem, root, options):
        self.filesystem, self.root, self.options = filesystem, root, {"storage_options": options}

    def __truediv__(self, name):
        return f"{self.root}/{name}"

    def read(self, name):
        return self.filesystem.cat_file(self / name)

    def write(self, name, data):
        self.filesystem.pipe_file(self / name, data)

    def remove(self, name):
        self.filesystem.rm_file(self / name)

    def snapshot(self, name):
        self.filesystem.invalidate_cache()
        return {path: self.filesystem.cat_file(path) for path in self.filesystem.find(self / name)}


@pytest.fixture(params=["local", pytest.param("s3", marks=pytest.mark.slow)])
def place(request, tmp_path):
    if request.param == "local":
        return Place(fsspec.filesystem("file", auto_mkdir=True), str(tmp_path), None)
    options = request.getfixturevalue("s3_options")
    (filesystem := fsspec.filesystem("s3", **options)).mkdir(name := uuid.uuid4().hex)
    return Place(filesystem, f"s3://{name}", options)
