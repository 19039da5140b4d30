"""Stored summaries and principal components."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from zarr.storage import LocalStore, WrapperStore

import rhqr_dask as rq
from rhqr_dask._store import find_damage
from tests.matrices import normal
from tests.models.tables import assert_agrees, peer, sales
from tests.probes import stored

FRAME = pandas.DataFrame(normal(400, 4), columns=["a", 7, "c", "y"])
OLD, NEW = rq.summarize(FRAME[:100], "y"), rq.summarize(FRAME, "y")


def test_a_summary_comes_back_and_goes_on(place):
    OLD.to_zarr(place / "s", **place.options)
    s = rq.open_zarr(place / "s", **place.options)
    assert (s.rows, s.columns, str(s.regress())) == (100, ["a", 7, "c"], str(OLD.regress()))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        NEW.to_zarr(place / "s", **place.options)
    count = len(place.snapshot("s"))
    s.update(FRAME[100:], "y").to_zarr(place / "s", overwrite=True, **place.options)
    assert_allclose(rq.open_zarr(place / "s", **place.options).regress().stderr, NEW.regress().stderr)
    assert len(place.snapshot("s")) == count and find_damage(place / "s", place.options["storage_options"])[0] == []


@pytest.mark.parametrize("s", [rq.summarize(FRAME), rq.summarize(np.empty((0, 2)), np.empty((0, 3)))])
def test_summaries_without_b_or_rows(s, tmp_path):
    assert repr(rq.open_zarr(s.to_zarr(tmp_path) and tmp_path)) == repr(s)


class Dying(WrapperStore):
    """Takes so many changes, and then none."""

    left = 0

    def _count(self):
        if (left := Dying.left) <= 0:
            raise PermissionError("killed")
        Dying.left = left - 1

    async def set(self, key, value):
        self._count()
        await super().set(key, value)


def test_replacing_a_summary_never_loses_it(tmp_path):
    OLD.to_zarr(tmp_path)
    found = []
    for changes in itertools.count():
        Dying.left = changes
        try:
            NEW.to_zarr(Dying(LocalStore(tmp_path)), overwrite=True)
            break
        except PermissionError:
            found.append(rq.open_zarr(tmp_path).regress().coef)
    # The header is followed by the marks of the three new arrays.
    assert_array_equal(found, [OLD.regress().coef] * (changes - 3) + [NEW.regress().coef] * 3)
    assert changes > 5
    assert_array_equal(rq.open_zarr(tmp_path).regress().coef, NEW.regress().coef)


def test_a_summary_replaces_nothing_else(tmp_path):
    zarr.create_group(tmp_path / "g", attributes={"note": 1})
    stored(normal(9, 2), tmp_path / "g/W", (9, 2))
    rq.qr(normal(9, 2)).to_zarr(tmp_path / "qr")
    for path in (tmp_path / "g/W", tmp_path / "qr", tmp_path):
        with pytest.raises(FileExistsError, match="something other than a summary"):
            OLD.to_zarr(path, overwrite=True)
    for s in (OLD, NEW):
        s.to_zarr(tmp_path / "g", overwrite=True)
    group = zarr.open_group(tmp_path / "g")
    assert group.attrs["note"] == 1 and np.array_equal(group["W"][...], normal(9, 2)) and len(list(group)) == 4


def test_nothing_else_replaces_a_summary(tmp_path):
    OLD.to_zarr(tmp_path)
    with pytest.raises(FileExistsError, match="holds a summary"):
        OLD.pca().to_zarr(tmp_path, overwrite=True, resume=True)
    assert rq.open_zarr(tmp_path).rows == 100


def test_stored_components_still_know_stacked_and_interval_labels(tmp_path):
    X = ocean(9).fillna(0)
    for i, given in enumerate([X.stack(z=["lat", "lon"]), X[:, 0].assign_coords(lon=pandas.interval_range(0, 4))]):
        p = rq.pca(given, 2).to_zarr(tmp_path / str(i))
        assert_allclose(p.transform(given), p.scores)
        with pytest.raises(ValueError, match="differ along"):
            p.transform(given[:, ::-1])


def test_a_damaged_summary_is_refused(tmp_path):
    OLD.to_zarr(tmp_path)
    (chunk,) = tmp_path.glob("triangle_*/c/0/0")
    chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])
    with pytest.raises(ValueError, match="damaged"):
        rq.open_zarr(tmp_path)


def ocean(times):
    coords = {"time": pandas.date_range("2000", periods=times), "lat": [1.0, 2, 3], "lon": [5, 6, 7, 8]}
    X = xarray.DataArray(normal(times, 12).reshape(times, 3, 4), coords)
    X[:, 0, 0] = X[2, 1, 1] = np.nan
    return X


@pytest.mark.parametrize("times", [7, 90])
@pytest.mark.parametrize("place", ["local"], indirect=True)
def test_principal_components_come_back_with_labels_and_gaps(client, place, times):
    p = rq.pca(ocean(times), 3, dim="time", missing="drop", scale=True)
    p.to_zarr(place / "p", **place.options)
    assert find_damage(place / "p", place.options["storage_options"])[0] == []
    place.remove("p/scores/c/0/0")
    again, plain = p.to_zarr(place / "p", resume=True, **place.options), xarray.open_zarr(place / "p", **place.options)
    for name in ("components", "scores", "mean", "scale", "explained_variance"):
        for found in (getattr(again, name), plain[name]):
            xarray.testing.assert_equal(found.compute(), getattr(p, name).compute())
    xarray.testing.assert_allclose(again.transform(ocean(times)), p.scores)
    with pytest.raises(ValueError, match="Cannot resume"):
        rq.pca(ocean(times), 3, dim="time", missing="drop").to_zarr(place / "p", resume=True, **place.options)


def test_components_of_a_summary_and_the_guard(tmp_path):
    for _ in range(2):
        p = NEW.pca(2).to_zarr(tmp_path / "p", resume=True)
    assert (p.columns, str(p), hasattr(p, "scores")) == (["a", 7, "c"], str(NEW.pca(2)), False)
    stored(normal(90, 2), tmp_path / "W", (30, 2))
    with pytest.raises(ValueError, match="overlaps the input"):
        rq.pca(tmp_path / "W").to_zarr(tmp_path / "W", overwrite=True)


def test_levels_gaps_and_uneven_weights_come_back(tmp_path):
    table = sales()[["x", "city", "year", "y", "w"]].astype({"year": pandas.CategoricalDtype([2022, 2020, 2021, 2019])})
    table.loc[::30, "x"], table.loc[7, "w"] = np.nan, 1e9
    early = table.city < "P"
    s = rq.summarize(table[early], "y", weights="w", categorical=["city", "year"], missing="drop")
    again = rq.open_zarr(s.to_zarr(tmp_path) and tmp_path)
    assert (repr(again), repr(again.regress())) == (repr(s), repr(s.regress()))
    fit = again.update(table[~early], "y", weights="w", missing="drop").regress()
    assert fit.dropped == 67 and find_damage(tmp_path, None) == ([], 3)
    assert_agrees(fit, peer(table, "y ~ x + city + year", "w"), 1e-7)
    assert_allclose(fit.robust(table).stderr[0], peer(table, "y ~ x + city + year", "w", cov_type="HC1").bse.x, 1e-5)


def test_a_summary_of_version_2_merges_with_new_ones_and_takes_robust_errors(tmp_path):
    t = np.arange(200) / 64
    table = pandas.DataFrame({"t": t, "square": t * t, "y": 3 + 2 * t + (t > 2) * normal(200, 1)[:, 0]})
    table.loc[150, "t"] = np.nan
    old = rq.open_zarr(shutil.copytree(Path(__file__).parent / "version2/summary.zarr", tmp_path / "s"))
    new = rq.summarize(table[80:], "y", missing="drop")
    (old + new).to_zarr(tmp_path / "s", overwrite=True)
    for s in (new + old, rq.open_zarr(tmp_path / "s")):
        assert_agrees(s.regress(), peer(table, "y ~ t + square"))
        assert_agrees(s.regress().robust(table), peer(table, "y ~ t + square", cov_type="HC1", use_t=True))
        assert "at least 1 more dropped" in repr(s.regress())


def version_3_rows():
    t = np.arange(90) / 64
    kind = pandas.Categorical.from_codes(np.arange(90) % 3, ["low", "medium", "high"])
    table = pandas.DataFrame({"t": t, "kind": kind, "year": 2020 + np.arange(90) % 2, "land": np.nan})
    table = table.assign(y=3 + 2 * t + kind.codes - table.year % 2, w=np.where(t == 1, 1e30, 1))
    return table.assign(t=table.t.mask(t < 0.05))


def test_version_3_opens():
    """Written from version_3_rows(), with b=["y", "land"], weights="w" and missing="drop". Never write it again."""
    s = rq.open_zarr(Path(__file__).parent / "version3/summary.zarr")
    for times, own in enumerate([s, s.update(version_3_rows(), ["y", "land"], weights="w", missing="drop")], 1):
        fit = own.regress()
        assert fit.columns == ["t", "kind[medium]", "kind[high]", "year[2021]"]
        assert (fit.rows, fit.dropped, fit.rank) == (86 * times, 4 * times, 4) and np.isnan(fit.coef[:, 1]).all()
        assert_allclose([fit.intercept[0], *fit.coef[:, 0]], [3, 2, 1, 2, -1], atol=1e-12)


def test_version_2_opens():
    """Written from t = arange(80) / 64 and the columns t, t^2 and y = 3 + 2 t. Never write them again."""
    folder, t = Path(__file__).parent / "version2", np.arange(80) / 64
    fit, p = rq.open_zarr(folder / "summary.zarr").regress(), rq.open_zarr(folder / "pca.zarr")
    assert (fit.rows, fit.columns) == (80, ["t", "square"])
    assert_allclose([fit.intercept, *fit.coef], [3, 2, 0], atol=1e-13)
    assert_allclose(p.inverse_transform(p.scores), np.c_[t, t * t], atol=1e-14)
