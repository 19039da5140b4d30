"""Labelled scores say which modes they are for, and labels survive a store."""

import json

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import rhqr_dask as rq
from tests.matrices import normal

FIELD = xarray.DataArray(
    normal(60, 12).reshape(60, 3, 4) + 5, {"time": np.arange(60), "lat": [1.5, 2.5, 3.5], "kind": list("abcd")}
)


@pytest.fixture(scope="module")
def p():
    return rq.pca(FIELD, 4, dim="time", scale=True)


def rebuilt(p, modes):
    scores = p.scores.to_numpy()[:, modes]
    return np.tensordot(scores, p.components.to_numpy()[modes], 1) * p.scale.to_numpy() + p.mean.to_numpy()


def plain(scores):
    return scores.drop_vars("mode_number")


SELECTIONS = {
    "reversed": (lambda scores: scores.isel(mode=slice(None, None, -1)), [0, 1, 2, 3]),
    "some": (lambda scores: scores.sel(mode=[3, 1]).compute().T, [1, 3]),
    "a slice, which leaves out its end": (lambda scores: scores.sel(mode=slice(0, 2)), [0, 1]),
    "one": (lambda scores: scores.sel(mode=2), [2]),
    "own labels": (lambda scores: plain(scores).assign_coords(mode=range(4)).sel(mode=[2, 0]), [0, 2]),
    "one own label": (lambda scores: plain(scores).assign_coords(mode=range(4)).sel(mode=3), [3]),
    "counted from 1": (lambda scores: scores.assign_coords(mode=range(1, 5)).sel(mode=[2, 1]), [0, 1]),
    "all, counted from 1": (lambda scores: plain(scores).assign_coords(mode=range(1, 5)), [0, 1, 2, 3]),
    "no labels": (plain, [0, 1, 2, 3]),
}


@pytest.mark.parametrize("selection", SELECTIONS)
def test_inverse_transform_goes_by_the_modes(p, selection):
    select, modes = SELECTIONS[selection]
    for scores in (p.scores, p.transform(FIELD)):
        found = p.inverse_transform(select(scores))
        assert found.dims == FIELD.dims and set(found.coords) == set(FIELD.coords)
        assert_allclose(found, rebuilt(p, modes))


def test_modes_that_cannot_be_told(p):
    with pytest.raises(ValueError, match=r"has 2 columns.*assign_coords\(mode=\[0, 2\]\)"):
        p.inverse_transform(some := plain(p.scores).isel(mode=[0, 2]))
    assert_allclose(p.inverse_transform(some.assign_coords(mode=[0, 2])), rebuilt(p, [0, 2]))
    with pytest.raises(ValueError, match=r"modes \[4, 1\].*numbered from 0 to 3.*mode_number"):
        p.inverse_transform(odd := some.assign_coords(mode=[4, 1]))
    assert_allclose(p.inverse_transform(odd.assign_coords(mode_number=("mode", [0, 2]))), rebuilt(p, [0, 2]))


def test_a_frame_of_scores_in_another_order(p):
    assert_allclose(p.inverse_transform(p.scores.to_pandas()[[2, 0, 3, 1]]), rebuilt(p, [0, 1, 2, 3]).reshape(60, 12))


@pytest.mark.parametrize("dim", ["time", "cell"])
def test_a_stacked_index_survives_a_store(tmp_path, dim):
    X = FIELD.stack(cell=["lat", "kind"]).isel(cell=[0, 5, 3, 7, 11])
    p = rq.pca(X, 2, dim=dim)
    p.to_zarr(tmp_path)
    again = rq.open_zarr(tmp_path)
    for name in ("components", "scores", "mean"):
        xarray.testing.assert_identical(getattr(again, name).compute(), getattr(p, name).compute())
    xarray.testing.assert_equal(again.components.unstack(), p.components.unstack())
    xarray.testing.assert_allclose(again.transform(X), p.scores)
    with pytest.raises(ValueError, match="differ along"):
        again.transform(X[::-1, ::-1])


def test_a_store_that_does_not_name_its_stacked_index_opens_and_resumes(tmp_path):
    p = rq.pca(FIELD.stack(cell=["lat", "kind"]), 2)
    p.to_zarr(tmp_path)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    del metadata["attributes"]["rhqr_dask"]["options"]["stacked"]
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    assert_allclose(p.to_zarr(tmp_path, resume=True).components, p.components)
