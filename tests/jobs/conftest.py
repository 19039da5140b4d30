import pytest

from rhqr_dask._jobs import routes


@pytest.fixture(autouse=True)
def narrow_gram(monkeypatch):
    monkeypatch.setattr(routes, "GRAM_COLUMNS", 8)
