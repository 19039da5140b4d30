import contextlib

import dask
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from rhqr_dask._reads import groups

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def local_cluster(**options):
    defaults = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet, **defaults | options)


@pytest.fixture(autouse=True, scope="session")
def single_threaded_blas():
    """Tests run side by side, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    """Test matrices are tiny. Without this each would be one task, and no tree would be tested."""
    monkeypatch.setattr(groups, "GROUP_BYTES", 2**14)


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
