import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

from rhqr_dask._kernels.keys import Numbering

CODES = np.random.default_rng(0).integers(30_000, size=100_000)
KEYS = {
    "small": CODES,
    "negative": -CODES,
    "multiples of a power of two": CODES << 40,
    "a full stretch and others": np.where(CODES < 25_000, CODES, CODES * 10**9),
    "extremes": np.array([0, -1, 2**63 - 1, -(2**63)])[CODES % 4],
}


@pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)
def test_keys_are_numbered_as_by_pandas(keys):
    numbering = Numbering()
    numbers = np.concatenate([numbering.numbers(part) for part in np.split(keys, [0, 7, 60_000])])
    codes, distinct = pandas.factorize(keys)
    assert_array_equal(numbers, codes)
    assert_array_equal(numbering.keys, distinct)
