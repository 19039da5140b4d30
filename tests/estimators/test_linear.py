import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

from rhqr_dask.estimators import LinearRegression, Ridge
from tests.matrices import normal
from tests.probes import counted

X = normal(600, 5) * np.arange(1, 6) + 5
Y = X @ normal(5, 3, seed=1) + normal(600, 3, seed=2)


def stacked(X, y, weights, alpha, intercept):
    """The weighted, centred and penalized problem, as plain least squares."""
    if intercept:
        X, y = (part - np.average(part, axis=0, weights=weights) for part in (X, y))
    root = np.sqrt(weights)
    m = X.shape[1]
    return np.vstack([X * root[:, None], np.sqrt(alpha) * np.eye(m)]), np.r_[y * root, np.zeros(m)]


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    m=st.integers(1, 6),
    alphas=st.lists(st.sampled_from([0, 0.1, 30]), min_size=1, max_size=3),
    intercept=st.booleans(),
    positive=st.booleans(),
    rows=st.integers(7, 40),
)
def test_any_options_give_scipys_solution(seed, m, alphas, intercept, positive, rows):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, m)) * 10.0 ** rng.integers(-2, 3, m) + rng.normal(size=m)
    Y = rng.normal(size=(40, len(alphas))) + 3
    weights = rng.uniform(0, 2, 40)
    model = Ridge(alphas, fit_intercept=intercept, positive=positive).fit(da.from_array(X, (rows, m)), Y, weights)
    for j, alpha in enumerate(alphas):
        A, b = stacked(X, Y[:, j], weights, alpha, intercept)
        coef = scipy.optimize.nnls(A, b)[0] if positive else np.linalg.lstsq(A, b, rcond=None)[0]
        assert_allclose(model.coef_[j], coef, rtol=1e-8, atol=1e-11)
        constant = intercept * np.average(Y[:, j] - X @ coef, weights=weights)
        assert_allclose(model.intercept_[j], constant, atol=1e-9)
        assert_allclose(model.predict(X)[:, j], X @ coef + constant, atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        (LinearRegression(positive=True), linear_model.LinearRegression(positive=True)),
        (Ridge([0.1, 900, 0.1]), linear_model.Ridge(np.array([0.1, 900, 0.1]))),
    ],
)
def test_they_take_one_read_on_a_cluster_and_can_go_on(ours, peer, client, tmp_path):
    lazy, log = counted(da.from_array(X[:400], chunks=(150, 5)), tmp_path)
    ours.fit(lazy, Y[:400])
    assert log.reads() == 1
    ours = pickle.loads(pickle.dumps(ours)).partial_fit(X[400:], Y[400:])
    peer.fit(X, Y)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-12, strict=True)
    assert_allclose(ours.intercept_, peer.intercept_, strict=True)
    assert_allclose(ours.score(lazy, Y[:400]), peer.score(X[:400], Y[:400]))
    assert log.reads() == 1 and ours.fit_ is None


def test_each_target_has_the_errors_of_its_own_penalty_and_a_constrained_fit_has_none():
    model = Ridge([0.1, 900, 5]).fit(X, Y)
    for j, alpha in enumerate(model.alpha):
        assert_allclose(model.stderr_[j], Ridge(alpha).fit(X, Y[:, j]).stderr_)
    assert np.isnan(Ridge(positive=True).fit(X, Y).stderr_).all()
    assert_array_equal(Ridge([2, 2, 2]).fit(X, Y).fit_.coef, Ridge(2).fit(X, Y).fit_.coef)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(8))
def test_positive_coefficients_do_not_fit_the_rounding_of_dependent_columns(seed, dtype):
    """Shares that add up to 1 can all rise by any amount, so they are as good as free, and one can be left out."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.ones(4), 300) if seed % 2 else np.eye(4)[rng.integers(0, 4, 300)]
    others = rng.normal(size=(300, 3))
    X = np.c_[shares, others, np.full(300, 7)].astype(dtype)
    y = shares @ rng.normal(size=4) + others @ [1, -1, -2] + rng.normal(size=300)
    model = LinearRegression(positive=True).fit(X, y)
    A = np.c_[np.ones(300), X[:, 1:7]]
    best = scipy.optimize.lsq_linear(A, y, (np.r_[np.full(4, -np.inf), 0, 0, 0], np.inf), method="bvls")
    assert 0 <= model.coef_.min() <= model.coef_.max() < 10
    assert_allclose(model.predict(X), A @ best.x, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_a_positive_fit_to_few_rows_is_scikit_learns_at_any_scale(scale):
    wide, y = normal(8, 20), normal(8, 1, seed=1)[:, 0]
    peer = linear_model.LinearRegression(positive=True, fit_intercept=False).fit(wide, y)
    model = LinearRegression(positive=True, fit_intercept=False).fit(wide * scale, y)
    assert_allclose(model.coef_ * scale, peer.coef_, atol=1e-12)


def test_complex_numbers_cannot_be_positive():
    with pytest.raises(ValueError, match="needs real X and y"):
        LinearRegression(positive=True).fit(da.from_array(X * 1j), Y)


@pytest.mark.parametrize("intercept", [True, False])
def test_tol_cuts_the_singular_values_of_dense_data_only(intercept):
    thin = X * [1, 1, 1, 1e-4, 1e-9]
    centred = [part - intercept * part.mean(axis=0) for part in (thin, Y)]
    for tol, rank in ((None, 5), (1e-15, 5), (1e-6, 4), (1e-2, 3)):
        model = LinearRegression(fit_intercept=intercept, tol=tol).fit(thin, Y)
        coef, _, found, s = np.linalg.lstsq(*centred, rcond=tol or 1e-15)
        assert model.rank_ == found == rank
        assert_allclose(model.predict(thin), centred[0] @ coef + intercept * Y.mean(axis=0), atol=1e-5)
        assert_allclose(model.coef_, coef.T, rtol=1e-5)
        assert_allclose(model.singular_, s, atol=1e-14 * s[0])
        assert (model.fit_ is None) == np.isnan(model.stderr_).all() == (rank < 5)
    assert LinearRegression(tol=1e-2).fit(scipy.sparse.csr_array(thin), Y).rank_ == 5


@pytest.mark.parametrize("rows", [3, 600])
def test_singular_values_are_those_of_the_weighted_rows(rows):
    data = X[:rows], Y[:rows], np.linspace(1, 2, rows)
    expected = linear_model.LinearRegression().fit(*data).singular_
    assert_allclose(LinearRegression().fit(*data).singular_, expected, atol=1e-12, strict=True)
    assert not hasattr(LinearRegression(), "singular_")


EDITS = {
    "in place": lambda model: model.coef_.__setitem__((..., 1), 0),
    "coefficients": lambda model: setattr(model, "coef_", np.round(model.coef_).astype(int)),
    "intercept": lambda model: setattr(model, "intercept_", 2),
    "both": lambda model: vars(model).update(coef_=-model.coef_, intercept_=model.intercept_ + 1),
    "one target": lambda model: vars(model).update(coef_=np.arange(5.0), intercept_=1.5),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
@pytest.mark.parametrize("y", [Y, Y[:, 0]], ids=["targets", "target"])
def test_predictions_and_scores_follow_edits(edit, y):
    ours, peer = Ridge().fit(X, y), linear_model.Ridge().fit(X, y)
    lazy = da.from_array(X, chunks=(250, 5))
    earlier, expected = ours.predict(lazy), peer.predict(X)
    edit(ours), edit(peer)
    assert_allclose(earlier, expected, atol=1e-10)
    assert_allclose(ours.predict(X), peer.predict(X), atol=1e-10, strict=True)
    assert_allclose(ours.predict(lazy), peer.predict(X), atol=1e-10)
    y = y if y.ndim == ours.coef_.ndim else y[:, 0]
    assert_allclose(ours.score(lazy, y), peer.score(X, y))


def test_assigned_coefficients_need_no_fit():
    model = LinearRegression()
    model.coef_, model.intercept_ = np.arange(5), 2
    assert_allclose(model.predict(X), X @ np.arange(5) + 2)
    model.intercept_ = [1, 2]
    with pytest.raises(ValueError, match="Change both alike"):
        model.predict(X)


@pytest.mark.parametrize("positive", [False, True])
def test_a_large_mean_costs_no_digits_before_or_after_an_edit(positive):
    """X @ coef_ + intercept_ is off by 1e-4 here."""
    steps = np.round(normal(600, 2) * 64) / 64
    far = steps + np.array([2.0**40, 0])
    model = LinearRegression(positive=positive).fit(far, steps @ [0.7, 0.3])
    assert_allclose(model.predict(far), steps @ [0.7, 0.3], atol=1e-13)
    model.coef_[1] = 2
    assert_allclose(model.predict(far), steps @ [0.7, 2], atol=1e-13)
    model.coef_[0], model.intercept_ = 0, 0.1
    assert_allclose(model.predict(far), steps[:, 1] * 2 + 0.1, atol=1e-13)


def test_ransac_chooses_its_samples_as_for_scikit_learns():
    ours, peer = (
        linear_model.RANSACRegressor(kind(), max_trials=3, random_state=0).fit(X, Y[:, 0])
        for kind in (LinearRegression, linear_model.LinearRegression)
    )
    assert_allclose(ours.predict(X), peer.predict(X), atol=1e-10)


@pytest.mark.parametrize(
    ("ours", "peer"), [(LinearRegression, linear_model.LinearRegression), (Ridge, linear_model.Ridge)]
)
def test_a_constant_column_has_no_standard_error(ours, peer):
    padded = np.c_[X, np.full(600, 7)]
    model = ours().fit(padded, Y)
    assert_allclose(model.coef_, peer().fit(padded, Y).coef_, atol=1e-12)
    assert_allclose(model.stderr_, np.c_[ours().fit(X, Y).stderr_, np.full(3, np.nan)])
    assert_array_equal(model.stderr_, model.fit_.stderr.T)


@pytest.mark.parametrize("dtype", [object, str])
def test_targets_and_weights_may_stand_for_numbers(dtype):
    data = X, Y[:, 0].astype(dtype), np.linspace(1, 2, 600).astype(dtype)
    assert_allclose(Ridge().fit(*data).coef_, linear_model.Ridge().fit(*data).coef_)
