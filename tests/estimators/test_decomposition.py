import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import decomposition

from rhqr_dask.estimators import PCA, IncrementalPCA
from tests.matrices import normal
from tests.probes import counted

X = normal(600, 6) * np.arange(1, 7) @ normal(6, 6, seed=1) + 5
ATTRIBUTES = ["components_", "mean_", "singular_values_", "explained_variance_", "explained_variance_ratio_"]


def assert_same(ours, peer, names):
    for name in names:
        assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-8, atol=1e-10, err_msg=name)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    m=st.integers(2, 9),
    wanted=st.sampled_from([0, 1, 2, 0.8, "mle", None]),
    whiten=st.booleans(),
    rows=st.integers(7, 50),
)
def test_any_options_give_scikit_learns_model(seed, m, wanted, whiten, rows):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, m)) * rng.choice([1, 1.5, 4], m) + rng.normal(size=m)
    lazy = da.from_array(X, (rows, m))
    ours = PCA(wanted, whiten=whiten).fit(lazy)
    peer = decomposition.PCA(wanted, whiten=whiten, svd_solver="full").fit(X)
    assert_same(ours, peer, [*ATTRIBUTES, "n_components_", "noise_variance_"])
    assert_allclose(ours.transform(X), peer.transform(X), atol=1e-9, strict=True)
    assert_allclose(ours.get_covariance(), peer.get_covariance(), atol=1e-9)
    assert_allclose(ours.get_precision(), peer.get_precision(), atol=1e-9)
    assert_allclose(ours.score_samples(lazy), peer.score_samples(X))


@pytest.mark.parametrize("seed", range(12))
def test_minkas_choice_is_scikit_learns_where_it_is_close(seed):
    X = normal(60, 25, seed=seed) * np.geomspace(1, 2 + seed, 25)
    assert PCA("mle").fit(X).n_components_ == decomposition.PCA("mle", svd_solver="full").fit(X).n_components_


def test_minkas_choice_needs_as_many_samples_as_features():
    for method in (PCA("mle").fit, PCA("mle").partial_fit):
        with pytest.raises(ValueError, match="as many samples as features"):
            method(X[:5])


def test_the_likelihood_takes_one_read_on_a_cluster(client, tmp_path):
    model = PCA(2).fit(X)
    expected = scipy.stats.multivariate_normal(model.mean_, model.get_covariance()).logpdf(X)
    lazy, log = counted(da.from_array(X, chunks=(250, 4)), tmp_path)
    densities = model.score_samples(lazy)
    assert log.reads() == 0
    assert_allclose(densities, expected)
    assert log.reads() == 1
    assert_allclose(model.score(lazy), expected.mean())
    assert log.reads() == 1
    assert_allclose(model.score_samples(scipy.sparse.csr_array(X)), expected)


def test_a_gap_has_no_likelihood():
    model = PCA(2).fit(X)
    holed = X.copy()
    holed[7, 1] = np.nan
    assert np.flatnonzero(np.isnan(model.score_samples(da.from_array(holed)).compute())).tolist() == [7]
    with pytest.raises(ValueError, match="NaN"):
        model.score(da.from_array(holed))


def test_tiny_noise_keeps_its_digits():
    """As the total variance less that of the components, it would be all rounding."""
    flat = normal(600, 2) @ normal(2, 6, seed=1) + 1e-9 * normal(600, 6, seed=2)
    variances = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False) ** 2 / 599
    model = PCA(2).fit(flat)
    assert_allclose(model.noise_variance_, variances[2:].mean(), rtol=1e-6)
    spectrum = np.r_[variances[:2], np.full(4, variances[2:].mean())]
    assert_allclose(model.score(flat), -(np.log(2 * np.pi * spectrum).sum() + 6 * 599 / 600) / 2)


def test_a_model_without_variance_in_some_direction_says_so():
    model = PCA().fit(X[:4])
    with pytest.warns(UserWarning, match="fewer components"):
        assert model.score(X) == -np.inf
    with pytest.raises(np.linalg.LinAlgError, match="fewer components"):
        model.get_precision()
    assert np.isfinite(PCA(2).fit(X[:4]).score(X))


FLAT = {"constant": np.c_[X, np.full(600, 7)], "dependent": np.c_[X, X[:, 0] * 3], "wide": normal(7, 15)}


@pytest.mark.parametrize("flat", FLAT.values(), ids=FLAT)
@pytest.mark.parametrize("k", [6, 7])
@pytest.mark.parametrize("whiten", [False, True])
def test_rounding_is_no_variance(flat, k, whiten):
    """Its likelihood would be finite and large, and win a search for the number of components."""
    model = PCA(k, whiten=whiten).fit(flat)
    with pytest.warns(UserWarning, match="fewer components"):
        assert model.score(flat) == -np.inf
    peer = decomposition.PCA(k, whiten=whiten, svd_solver="full").fit(flat)
    assert_allclose(model.get_covariance(), peer.get_covariance(), atol=1e-9)
    assert_allclose(PCA(5).fit(flat).score(flat), decomposition.PCA(5, svd_solver="full").fit(flat).score(flat))


def test_no_components_leave_the_mean():
    model = PCA(0).fit(X)
    assert_allclose(model.inverse_transform(model.transform(X)), np.tile(X.mean(axis=0), (600, 1)))


def leading_two(model):
    model.components_, model.explained_variance_ = model.components_[:2], model.explained_variance_[:2]


EDITS = {
    "sign": lambda model: model.components_.__imul__(-1),
    "oblique": lambda model: setattr(model, "components_", normal(3, 3) @ model.components_),
    "mean": lambda model: setattr(model, "mean_", np.zeros(6)),
    "variance": lambda model: model.explained_variance_.__imul__(4),
    "fewer": leading_two,
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
@pytest.mark.parametrize("whiten", [False, True])
def test_the_methods_follow_edits(edit, whiten):
    ours, peer = PCA(3, whiten=whiten).fit(X), decomposition.PCA(3, whiten=whiten, svd_solver="full").fit(X)
    earlier, expected = ours.transform(da.from_array(X)), peer.transform(X)
    edit(ours), edit(peer)
    assert_allclose(earlier, expected, atol=1e-10)
    scores = peer.transform(X)
    assert_allclose(ours.transform(da.from_array(X)), scores, atol=1e-10)
    assert_allclose(ours.inverse_transform(scores), peer.inverse_transform(scores), atol=1e-10)
    assert_allclose(ours.score_samples(X), peer.score_samples(X))
    assert ours.get_feature_names_out().tolist() == peer.get_feature_names_out().tolist()


def test_edited_components_keep_their_digits_beside_a_large_mean():
    steps = np.round(X * 64) / 64
    model = PCA(2).fit(steps + 2.0**40)
    model.components_ = normal(2, 6)
    expected = (steps - (model.mean_ - 2.0**40)) @ model.components_.T
    assert_allclose(model.transform(steps + 2.0**40), expected, atol=1e-12)


def test_batches_give_the_components_of_all_rows(tmp_path):
    lazy, log = counted(da.from_array(X, chunks=(250, 6)), tmp_path)
    whole, grown = IncrementalPCA(2, batch_size=10).fit(lazy), IncrementalPCA(2)
    assert log.reads() == 1
    for batch in np.split(X, [2, 3, 400]):
        grown.partial_fit(batch)
    for model in (whole, grown):
        assert_same(model, decomposition.PCA(2, svd_solver="full").fit(X), [*ATTRIBUTES, "noise_variance_"])
        assert_allclose(model.var_, X.var(axis=0))
        assert model.n_samples_seen_ == 600


def test_the_first_batch_sets_the_default_number_of_components():
    for kind in (IncrementalPCA, decomposition.IncrementalPCA):
        assert kind(batch_size=4).fit(X[:20]).n_components_ == 4
        assert kind().partial_fit(X[:3]).partial_fit(X).n_components_ == 3


@pytest.mark.parametrize("given", [np.asarray, scipy.sparse.csr_array, lambda A: da.from_array(A, (5, 700))])
@pytest.mark.parametrize("k", [3, None])
def test_very_wide_batches_are_merged_as_scikit_learn_does(given, k):
    wide = np.maximum(normal(30, 1500), 0)
    ours, peer = IncrementalPCA(k), decomposition.IncrementalPCA(k)
    for batch in np.split(wide, [8, 9, 20]):
        ours.partial_fit(given(batch)), peer.partial_fit(batch)
    assert ours.summary_ is None
    assert_same(ours, peer, [*ATTRIBUTES, "var_", "n_samples_seen_"])
