"""What the tests share that compare a reader with its format's own library."""

import contextlib
import re
import warnings

import dask
import numpy as np
import pytest

import rhqr_dask as rq
from rhqr_dask._inputs import as_array
from rhqr_dask._kernels import working_dtype


def _filled(block):
    return np.ma.filled(block.astype(working_dtype(block.dtype)), np.nan)


def entries(source, scheduler=None, **options):
    """The matrix that a solver would be given, with NaN for each gap."""
    return _filled(as_array(source, **options).compute(scheduler=scheduler))


def everywhere(sources, client):
    """The `entries` of each source without a cluster, and then on one."""
    arrays = list(map(as_array, sources))
    return [_filled(block) for scheduler in ("threads", client) for block in dask.compute(*arrays, scheduler=scheduler)]


def assert_agrees(source, expected, scheduler=None, rtol=0, **options):
    """Entry by entry, and through a solver."""
    np.testing.assert_allclose(entries(source, scheduler, **options), expected, rtol=rtol)
    complete = expected[~np.isnan(expected).any(axis=1)]
    with dask.config.set(scheduler=scheduler):
        s = rq.summarize(source, missing="drop", **options)
    assert s.rows == len(complete)
    if len(complete):
        mean = complete.mean(axis=0, dtype=np.result_type(complete, float))
        np.testing.assert_allclose(s.mean, mean, rtol=0, atol=max(rtol, 1e-13) * abs(complete).max())


@contextlib.contextmanager
def without_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def advice(call, error, pattern, **names):
    """The value of the code that the error of this call suggests."""
    with pytest.raises(error) as caught:
        call()
    return eval(re.search(pattern, str(caught.value))[1], names)
