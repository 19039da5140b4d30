"""Robust and clustered errors."""

from fractions import Fraction

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas
import polars
import pyarrow
import pytest
import statsmodels.api as sm
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from rhqr_dask._jobs.memory import Room
from rhqr_dask._models import robust, scores
from tests.matrices import normal, with_spectrum
from tests.models.tables import assert_agrees, peer, sales
from tests.probes import counted, lazy, stored

TABLE = sales()
A, Y, WEIGHTS, SHOPS = TABLE[["x", "z"]].to_numpy(), TABLE.y.to_numpy(), TABLE.w.to_numpy(), TABLE.shop.to_numpy()
FIT = rq.summarize(A, Y).regress()


def covariance_type(groups):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": None if groups is None else pandas.factorize(groups)[0]}}
    return ({"cov_type": "HC1"} if groups is None else clustered) | {"use_t": True}


BY_SHOP = peer(TABLE, "y ~ x + z", **covariance_type(SHOPS)).bse.iloc[1:]


@pytest.mark.parametrize("cluster", [None, "shop"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("terms", [["x", "z"], ["city"], ["city", "x"], ["year", "city", "z", "x"]])
def test_it_follows_statsmodels(terms, weights, intercept, cluster):
    categorical = [name for name in terms if name in ("city", "year")]
    table = TABLE[[*terms, "y", *([weights] if weights else [])]]
    plain = rq.summarize(table, "y", weights=weights, categorical=categorical).regress(intercept=intercept)
    fit = plain.robust(dd.from_pandas(TABLE.sample(frac=1, random_state=0).reset_index(), 7), cluster=cluster)
    formula = " + ".join([str(int(intercept)), *(f"C({name})" if name in categorical else name for name in terms)])
    result = peer(TABLE, f"y ~ {formula}", weights, **covariance_type(cluster and TABLE[cluster]))
    assert_agrees(fit, result)
    assert_allclose(
        np.sort(fit.covariance, None),
        np.sort(result.cov_params().iloc[int(intercept) :, int(intercept) :], None),
        atol=1e-12,
    )
    assert_array_equal(fit.coef, plain.coef)
    assert ("clustered by 'shop', with 60 clusters" if cluster else "(HC1)") in repr(fit) and "errors" not in repr(
        plain
    )


@pytest.mark.parametrize("cluster", [None, "shop", "city"])
def test_some_columns_and_levels_of_a_summary_with_gaps(cluster):
    table = TABLE.drop(columns=["shop", "region"])
    table.loc[::9, "x"] = table.loc[:300, "city"] = table.loc[5::50, "w"] = table.loc[7::90, "y"] = None
    s = rq.summarize(table, "y", weights="w", categorical=["city", "year"], missing="drop")
    fit = s.regress(columns=["city", "year[2021]", "x"]).robust(table.assign(shop=SHOPS), cluster=cluster)
    complete = table.assign(shop=SHOPS, late=1.0 * (table.year == 2021)).dropna()
    result = peer(complete, "y ~ city + late + x", "w", **covariance_type(cluster and complete[cluster]))
    assert_allclose([fit.intercept_stderr, *fit.stderr], result.bse, rtol=1e-9)


def by_definition(X, B, weights, groups, ridge=0.0):
    """The covariance for each column of B, of an intercept and the coefficients."""
    X = np.c_[np.ones(len(X)), X]
    inverse = np.linalg.solve(
        X.conj().T * weights @ X + ridge * np.diag(np.arange(X.shape[1]) > 0), X.conj().T * weights
    )
    hat = inverse @ X
    freedom = len(X) - (2 * np.trace(hat) - np.trace(hat @ hat)).real
    G = np.eye(len(X)) if groups is None else np.eye(groups.max() + 1)[groups]
    factor = len(X) / freedom if groups is None else G.shape[1] / (G.shape[1] - 1) * (len(X) - 1) / freedom
    return np.array([factor * (S := inverse * r @ G) @ S.conj().T for r in (B - X @ (inverse @ B)).T])


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize(
    ("dtype", "count", "ridge"), [(float, 2, 0), (float, 9, 50.0), (complex, 1, 0), (complex, 5, 9.0)]
)
def test_many_responses_complex_numbers_and_a_ridge(dtype, count, ridge, levels, clustered):
    X, B = normal(600, 2, dtype) + 3, normal(600, count, dtype, seed=1) * A[:600, :1]
    table = pandas.DataFrame(X).join(TABLE[["year", "region"] * levels])
    groups = SHOPS[:600] if clustered else None
    fit = rq.summarize(table, B, weights=WEIGHTS[:600], categorical=["year", "region"] * levels).regress(ridge=ridge)
    fit = fit.robust(table, B, weights=WEIGHTS[:600], cluster=groups)
    dense = pandas.get_dummies(table, columns=["year", "region"] * levels, drop_first=True).to_numpy(dtype)
    expected = by_definition(dense, B, WEIGHTS[:600], groups, ridge)
    assert_allclose(fit.covariance, expected[:, 1:, 1:], atol=1e-12)
    assert_allclose(fit.intercept_stderr, np.sqrt(expected[:, 0, 0].real))


def exactly(X, y, groups):
    """The errors before their correction for small samples, in rational numbers."""
    X, y = (np.vectorize(Fraction, [object])(own) for own in (X, y))
    both = np.c_[X.T @ X, X.T]
    for j in range(len(both)):
        both[j] /= both[j, j]
        both -= np.outer(np.where(np.arange(len(both)) == j, 0, both[:, j]), both[j])
    inverse = both[:, len(both) :]
    terms = inverse * (y - X @ (inverse @ y))
    return np.sqrt(sum(terms[:, groups == own].sum(axis=1) ** 2 for own in set(groups)).astype(float))


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("case", ["polynomial", "large mean"])
def test_the_errors_keep_their_digits_where_the_normal_equations_have_none(case, clustered):
    t = np.linspace(1, 2, 90)
    X = np.vander(t, 8, increasing=True) if case == "polynomial" else np.c_[t**0, np.round(99 * t) + 1e13, A[:90, 0]]
    y, groups = t * normal(90, 1)[:, 0], np.arange(90) % (15 if clustered else 90)
    assert np.linalg.cond(X) > 1e8
    fit = rq.summarize(X[:, 1:], y).regress().robust(X[:, 1:], y, cluster=groups if clustered else None)
    factor = (15 / 14 * 89 if clustered else 90) / (90 - X.shape[1])
    rtol = 1e-8 if case == "polynomial" else 1e-13
    assert_allclose([fit.intercept_stderr, *fit.stderr], np.sqrt(factor) * exactly(X, y, groups), rtol=rtol)


@given(st.integers(-150, 150), st.integers(-150, 150), st.integers(-100, 100), st.booleans())
def test_scales_do_not_matter(of_x, of_y, of_weights, clustered):
    scales, groups = np.array([10.0**of_x, 1]), SHOPS[:300] if clustered else None
    given = (A[:300] * scales, Y[:300] * 10.0**of_y), WEIGHTS[:300] * 10.0**of_weights
    fit = rq.summarize(*given[0], weights=given[1]).regress().robust(*given[0], weights=given[1], cluster=groups)
    expected = by_definition(A[:300], Y[:300, None], WEIGHTS[:300], groups)[0].diagonal()[1:]
    assert_allclose(fit.stderr / 10.0**of_y * scales, np.sqrt(expected), rtol=1e-10)


def test_dependent_columns_and_single_precision():
    X = np.c_[A, A.sum(axis=1)].astype(np.float32)
    fit = rq.summarize(X, Y).regress().robust(X, Y)
    inverse = np.linalg.pinv(X - X.mean(axis=0, dtype=float), rcond=1e-5)
    residuals = Y - fit.predict(X).compute()
    assert_allclose(fit.stderr, np.linalg.norm(inverse * residuals, axis=1) * (2000 / 1997) ** 0.5, rtol=1e-5)


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_many_clusters_in_any_order_take_one_read(client, order, tmp_path):
    X, groups = normal(60_000, 2), np.arange(60_000) // 3 * 10**12
    groups = groups if order == "sorted" else np.random.default_rng(0).permutation(groups)
    y = X[:, 0] * normal(60_000, 1, seed=1)[:, 0]
    source, log = counted(stored(X, tmp_path / "X", (2500, 2)), tmp_path)
    fit = rq.summarize(X, y).regress().robust(source, y, cluster=stored(groups, tmp_path / "groups", (7001,)))
    assert log.reads() == 1 and "20,000 clusters" in repr(fit)
    assert_allclose(fit.stderr, sm.OLS(y, sm.add_constant(X)).fit(**covariance_type(groups)).bse[1:], rtol=1e-10)
    fit.robust(source, y)
    assert log.reads() == 1


def test_scores_of_levels_are_added_up_on_the_way(monkeypatch):
    monkeypatch.setattr(scores, "_HELD_ROWS", 10)
    fit = rq.summarize(TABLE[["city", "y"]], "y", categorical="city").regress()
    assert_agrees(
        fit.robust(dd.from_pandas(TABLE, 9), cluster="shop"), peer(TABLE, "y ~ city", **covariance_type(SHOPS))
    )


TEXT = np.char.add("shop ", SHOPS.astype(str))


def zarr_text(path):
    zarr.create_array(path, shape=TEXT.shape, dtype=str, chunks=(300,))[...] = TEXT
    return path


CLUSTERS = {
    "floats": lambda path: SHOPS / 7,
    "large integers": lambda path: SHOPS + 2**60,
    "unsigned": lambda path: SHOPS.astype(np.uint64) + 2**63,
    "text": lambda path: TEXT,
    "bytes": lambda path: TEXT.astype("S"),
    "objects": lambda path: TEXT.astype(object),
    "list": lambda path: TEXT.tolist(),
    "dates": lambda path: SHOPS.astype("M8[D]"),
    "column": lambda path: SHOPS[:, None],
    "series": lambda path: pandas.Series(TEXT),
    "categorical": lambda path: pandas.Categorical(TEXT),
    "pandas array": lambda path: pandas.array(TEXT, "string"),
    "npy text": lambda path: np.save(path.with_suffix(".npy"), TEXT) or path.with_suffix(".npy"),
    "polars": lambda path: polars.Series(TEXT),
    "arrow": lambda path: pyarrow.chunked_array([TEXT[:700], TEXT[700:]]),
    "xarray": lambda path: xarray.DataArray(TEXT),
    "dask": lambda path: da.from_array(SHOPS + 2**60, 333),
    "dask text": lambda path: da.from_array(TEXT, 333),
    "zarr": lambda path: stored(SHOPS + 2**60, path, (333,)) is None or path,
    "zarr text": zarr_text,
    "npy": lambda path: np.save(path.with_suffix(".npy"), SHOPS + 2**60) or path.with_suffix(".npy"),
    "parquet": lambda path: pandas.DataFrame({"s": TEXT}).to_parquet(own := path.with_suffix(".parquet")) or own,
}


@pytest.mark.parametrize("kind", CLUSTERS)
def test_clusters_of_any_kind(kind, tmp_path):
    assert_allclose(FIT.robust(lazy(A, (450, 2)), Y, cluster=CLUSTERS[kind](tmp_path / "c")).stderr, BY_SHOP)


def test_columns_of_a_dask_frame_and_of_parquet(tmp_path):
    frame = dd.from_pandas(TABLE, 5)
    fit = rq.summarize(frame[["x", "z"]], frame.y).regress()
    assert_allclose(fit.robust(frame[["z", "x"]], frame.y, cluster=frame.shop).stderr, BY_SHOP)
    TABLE.to_parquet(tmp_path / "t", partition_cols=["shop"])
    assert_allclose(fit.robust(tmp_path / "t", cluster="shop").stderr, BY_SHOP)
    assert_allclose(fit.robust(A, Y, cluster=SHOPS).stderr, BY_SHOP)


def changed(array, row, by):
    array = array.copy()
    array[row] += by
    return array


@pytest.mark.parametrize("cluster", [None, SHOPS])
@pytest.mark.parametrize(
    ("X", "y", "weights"),
    [
        (changed(A, (1234, 1), 1e-4), Y, None),
        (A, changed(Y, 5, 1e-4), None),
        (A, Y[::-1], None),
        (A[:, ::-1], Y, None),
        (A + 1, Y + FIT.coef.sum(), None),
        (A, 2 * FIT.predict(A).compute() - Y + 1e-6, None),
        (A, Y, changed(np.ones(2000), 9, 0.001)),
        (A, changed(Y, 5, np.nan), None),
        (A * 1e300, Y, None),
        (A + 1j, Y, None),
    ],
)
def test_other_data_are_an_error(X, y, weights, cluster):
    with pytest.raises(ValueError, match=r"not the rows that were fitted.*summarize them again"):
        FIT.robust(X, y, weights=weights, cluster=cluster)


def test_other_residuals_are_an_error_however_well_the_model_fits():
    x = 1.7e9 + 1e7 * A[:, :1]
    fit = rq.summarize(x, y := x[:, 0] + Y / 10).regress()
    predicted = fit.predict(x).compute()
    assert fit.robust(x, y).stderr > 0
    for other in (predicted, predicted + 1.01 * (y - predicted)):
        with pytest.raises(ValueError, match="not the rows"):
            fit.robust(x, other)


@given(
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([0, 1e-12, 1e-6, 1]),
    st.integers(0, 16),
    st.sampled_from([0, 1e3, 1e9]),
    st.booleans(),
    st.integers(1, 1999),
)
def test_the_fitted_rows_are_always_taken(dtype, noise, digits, mean, intercept, cut):
    X = (with_spectrum(2000, np.logspace(0, -digits, 4)) * 50 + mean).astype(dtype)
    y = X @ np.array([1.0, -2, 3, 0.5]) + noise * Y
    s = rq.summarize(X[:cut], y[:cut], weights=WEIGHTS[:cut]).update(X[cut:], y[cut:], weights=WEIGHTS[cut:])
    assert s.regress(intercept=intercept).robust(X[::-1], y[::-1], weights=WEIGHTS[::-1]).intercept_stderr >= 0


def test_other_levels_are_an_error():
    table = TABLE[["x", "city", "y"]]
    fit = rq.summarize(table, "y", categorical="city").regress()
    for city, sign in [("Bern", "'city' has the level 'Bern'"), (table.city[0], "values or weights differ")]:
        with pytest.raises(ValueError, match=sign):
            fit.robust(table.assign(city=table.city.mask(table.index == (table.city != table.city[0]).idxmax(), city)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.robust(A[1:], Y[1:]), "1,999 of them, and the fit has 2,000"),
        (lambda: FIT.robust(A), "needs the b"),
        (lambda: rq.summarize(A, Y, weights=WEIGHTS).regress().robust(A, Y), "they had weights"),
        (lambda: FIT.robust(A[:, :1], Y), "A has 1 columns"),
        (lambda: FIT.robust(A, np.c_[Y, Y]), "b has 2 columns"),
        (lambda: FIT.robust(A, Y, cluster=SHOPS[1:]), "cluster has 1,?999 rows"),
        (lambda: FIT.robust(A, Y, cluster=0 * SHOPS), "one cluster"),
        (lambda: FIT.robust(A, Y, cluster=np.c_[SHOPS, SHOPS]), "one way only"),
        (lambda: FIT.robust(A, Y, cluster=changed(1.0 * SHOPS, 3, np.nan)), "cluster has a gap"),
        (lambda: FIT.robust(TABLE[["x", "z"]], Y, cluster="shops"), "no column 'shops'"),
        (lambda: FIT.robust(TABLE[["x", "z"]], Y, cluster=TABLE.shop[::-1]), "different indexes"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_clusters_are_refused(monkeypatch):
    monkeypatch.setattr(robust, "room", lambda: Room(2**16, "a worker"))
    with pytest.raises(MemoryError, match=r"2,000 clusters.*pass none"):
        FIT.robust(A, Y, cluster=np.arange(2000))
