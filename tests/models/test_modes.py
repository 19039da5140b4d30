"""Labelled scores say which modes they are for, and labels survive a store."""

import json

import dask.dataframe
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


def numbered(scores, first=0):
    return scores.assign_coords(mode=range(first, first + 4))


SELECTIONS = {
    "reversed": (lambda scores: scores.isel(mode=slice(None, None, -1)), [0, 1, 2, 3]),
    "some": (lambda scores: scores.T.sel(mode=[3, 0, 1]).isel(mode=[0, 2], time=slice(0, 60)), [1, 3]),
    "a slice, which leaves out its end": (lambda scores: scores.sel(mode=slice(0, 2)), [0, 1]),
    "one": (lambda scores: scores.sel(mode=2), [2]),
    "labels": (lambda scores: numbered(scores).compute().sel(mode=[2, 0]), [0, 2]),
    "labels, reversed": (lambda scores: numbered(scores * 1).sortby("mode", ascending=False), [0, 1, 2, 3]),
    "one label": (lambda scores: numbered(scores).compute().sel(mode=3), [3]),
    "counted from 1": (lambda scores: numbered(scores, 1).sel(mode=[2, 1]), [0, 1]),
    "all, counted from 1": (lambda scores: numbered(scores, 1).compute(), [0, 1, 2, 3]),
    "all, with names": (lambda scores: scores.assign_coords(mode=list("zyxw")).compute(), [0, 1, 2, 3]),
    "no labels": (lambda scores: scores.compute(), [0, 1, 2, 3]),
}


@pytest.mark.parametrize("selection", SELECTIONS)
def test_inverse_transform_goes_by_the_modes(p, selection):
    select, modes = SELECTIONS[selection]
    for scores in (p.scores, p.transform(FIELD.chunk(time=25))):
        found = p.inverse_transform(select(scores))
        assert found.dims == FIELD.dims and set(found.coords) == set(FIELD.coords)
        assert_allclose(found, rebuilt(p, modes))


@pytest.mark.parametrize("dim", ["time", ["lat", "kind"]])
def test_a_selection_is_known_without_a_read(tmp_path, dim):
    rq.pca(FIELD, 4, dim=dim).to_zarr(tmp_path)
    stored = rq.open_zarr(tmp_path)
    expected = xarray.dot(stored.scores[..., [3, 1]], stored.components[[3, 1]], dim="mode") + stored.mean
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        found = stored.inverse_transform(stored.scores.sel(mode=[3, 1]))
    assert_allclose(found, expected)


def test_modes_that_cannot_be_told(p):
    for scores in (p.scores.compute(), p.scores * 1):
        with pytest.raises(ValueError, match=r"has 2 columns.*assign_coords\(mode=range\(4\)\)"):
            p.inverse_transform(scores.sel(mode=[0, 2]))
        with pytest.raises(ValueError, match=r"modes \[4, 1\].*has 0 to 3"):
            p.inverse_transform(numbered(scores, 1).sel(mode=[4, 1]))
        with pytest.raises(ValueError, match=r"say which: Y.assign_coords\(mode=2\)"):
            p.inverse_transform(one := scores.sel(mode=2))
        assert_allclose(p.inverse_transform(one.assign_coords(mode=2)), rebuilt(p, [2]))
    with pytest.raises(ValueError, match="Rename that of the components"):
        p.inverse_transform(p.scores.rename(mode="component"))


def test_single_modes_go_into_one_dataset(p):
    assert set(xarray.Dataset({"first": p.scores.sel(mode=0), "second": p.scores.sel(mode=1)}).coords) == {"time"}


@pytest.mark.parametrize("modes", [[2, 0, 3, 1], [2, 0]])
def test_a_frame_of_scores_goes_by_its_columns(p, modes):
    for frame in (own := p.scores.to_pandas()[modes], dask.dataframe.from_pandas(own, 2)):
        assert_allclose(p.inverse_transform(frame).compute(), rebuilt(p, modes).reshape(60, 12))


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
