import inspect
import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from sklearn import base, decomposition, linear_model
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from rhqr_dask.estimators import PCA, IncrementalPCA, LinearRegression, Ridge
from tests.matrices import normal
from tests.probes import counted

X = normal(900, 6) * np.arange(1, 7) + 5
Y = X @ normal(6, 2, seed=1) + normal(900, 2, seed=2)


@parametrize_with_checks([PCA(), IncrementalPCA(), LinearRegression(), Ridge()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("given", [np.asarray, lambda A: da.from_array(A, chunks=250)])
@pytest.mark.parametrize("y", [Y, Y[:, 0]])
@pytest.mark.parametrize("options", [{"n_components": 3}, {"n_components": 0.9, "whiten": True}])
def test_a_pipeline_matches_scikit_learns(given, y, options):
    ours = make_pipeline(PCA(**options), Ridge(20)).fit(given(X), given(y))
    peer = make_pipeline(decomposition.PCA(**options), linear_model.Ridge(20)).fit(X, y)
    predicted = ours.predict(given(X))
    assert type(predicted) is type(given(X))
    assert_allclose(predicted, peer.predict(X), atol=1e-9)
    assert_allclose(ours[1].coef_, peer[1].coef_, strict=True)
    assert_allclose(ours[0].noise_variance_, peer[0].noise_variance_)
    assert_allclose(ours.score(given(X[:300]), given(y[:300])), peer.score(X[:300], y[:300]))
    scores = peer[0].transform(X)
    assert_allclose(ours[0].inverse_transform(given(scores)), peer[0].inverse_transform(scores))


@pytest.mark.parametrize(
    ("estimator", "name"), [(PCA(3), "components_"), (LinearRegression(), "stderr_"), (Ridge(), "coef_")]
)
def test_partial_fit_gives_the_whole_fit_in_one_read(estimator, name, tmp_path):
    lazy, log = counted(da.from_array(X, chunks=(250, 6)), tmp_path)
    whole, grown = base.clone(estimator).fit(lazy, Y), base.clone(estimator)
    assert log.reads() == 1
    for rows in np.split(np.arange(900), [1, 3, 500]):
        grown = pickle.loads(pickle.dumps(grown.partial_fit(X[rows], Y[rows])))
    assert_allclose(getattr(grown, name), getattr(whole, name), atol=1e-11)


def test_a_dask_frame_keeps_its_names():
    frame = dd.from_pandas(pandas.DataFrame(np.c_[X, Y[:, 0]], columns=list("abcdefy")), npartitions=3)
    model = LinearRegression().fit(frame, "y")
    assert list(model.feature_names_in_) == list("abcdef")
    assert_allclose(
        model.predict(frame[list("abcdef")]).compute(), linear_model.LinearRegression().fit(X, Y[:, 0]).predict(X)
    )
    assert_allclose(model.predict(frame).compute(), model.predict(frame[list("abcdef")]).compute())
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("bacdef")])


def test_a_very_wide_fit():
    wide = normal(8, 1500)
    model = PCA(3).fit(wide)
    assert_allclose(model.components_, decomposition.PCA(3, svd_solver="full").fit(wide).components_, atol=1e-12)
    with pytest.raises(ValueError, match="on a new estimator"):
        model.partial_fit(wide)


PAIRS = [
    (PCA, decomposition.PCA),
    (IncrementalPCA, decomposition.IncrementalPCA),
    (LinearRegression, linear_model.LinearRegression),
    (Ridge, linear_model.Ridge),
]


@pytest.mark.parametrize(("ours", "peer"), PAIRS)
def test_every_argument_method_and_attribute_is_there(ours, peer):
    own, theirs = (
        {p.name: (p.kind, p.default) for p in inspect.signature(kind).parameters.values()} for kind in (ours, peer)
    )
    if ours is LinearRegression:
        assert own.pop("tol")[1] is None
        theirs.pop("tol", None)
    assert own == theirs
    fitted = ours().fit(X, Y)
    assert [name for name in dir(peer().fit(X, Y)) if name[0] != "_" and name not in dir(fitted)] == []
    assert b"rhqr_dask.estimators" in pickle.dumps(ours)


@pytest.mark.parametrize(
    "estimator",
    [
        PCA(-1),
        PCA(1.0),
        PCA("all"),
        PCA(7),
        PCA(svd_solver="lapack"),
        PCA(random_state="0"),
        IncrementalPCA(0.5),
        IncrementalPCA(7),
        IncrementalPCA(batch_size=0),
        LinearRegression(tol=-1),
        LinearRegression(positive="no"),
        Ridge([1, -1]),
        Ridge([1, 2, 3]),
        Ridge(np.inf),
        Ridge("1"),
        Ridge(solver="qr"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_bad_argument_is_named(estimator, method):
    (name,) = [name for name, value in estimator.get_params().items() if value != vars(type(estimator)())[name]]
    with pytest.raises(ValueError, match=f"^{name}"):
        getattr(base.clone(estimator), method)(da.from_array(X), Y)


@pytest.mark.parametrize(
    ("ours", "peer", "state", "name"),
    [
        (PCA, decomposition.PCA, {"n_components": 2, "whiten": True}, "explained_variance_"),
        (LinearRegression, linear_model.LinearRegression, {"fit_intercept": False}, "coef_"),
        (Ridge, linear_model.Ridge, {"alpha": 30, "fit_intercept": True}, "coef_"),
    ],
)
def test_an_unfitted_pickle_of_release_0_2_can_be_fitted(ours, peer, state, name):
    released = ours.__new__(ours)
    vars(released).update(state)
    loaded = pickle.loads(pickle.dumps(released))
    assert loaded.get_params() == ours(**state).get_params()
    assert_allclose(getattr(loaded.fit(X, Y), name), getattr(peer(**state).fit(X, Y), name))


def test_masked_entries_are_no_data():
    with pytest.raises(ValueError, match="NaN"):
        PCA().fit(np.ma.masked_greater(X, 15))


def test_the_core_imports_no_extra_and_names_one_that_is_missing():
    code = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "pyarrow", "h5py", "netCDF4", "xarray", "anndata", "sparse"]))
import rhqr_dask as rq
assert rq.pca([[1, 2], [3, 5], [4, 4]]).rows == 3
import rhqr_dask.estimators
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install scikit-learn" in done.stderr.splitlines()[-1]
