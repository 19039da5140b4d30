"""Categorical columns: the numbers. tests/inputs/test_labels.py has the formats that they come from."""

import dask.dataframe as dd
import numpy as np
import pandas
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import rhqr_dask as rq
from rhqr_dask._core.crossings import Root
from rhqr_dask._jobs.memory import Room
from rhqr_dask._models import summary
from tests.matrices import normal
from tests.models.tables import assert_agrees, peer, sales
from tests.probes import Log

TABLE = sales()
PLAIN = TABLE[["x", "city", "z", "y"]]


def in_parts(table, parts=7):
    return dd.from_pandas(table.reset_index(drop=True), npartitions=parts)


def with_dummies(table, fit):
    """The columns of a fit, written out."""
    levels = table.select_dtypes(exclude=[float, complex]).astype(str)
    dummies = {f"{name}[{level}]": 1.0 * (own == level) for name, own in levels.items() for level in own.unique()}
    return pandas.concat([table, pandas.DataFrame(dummies)], axis=1)[fit.columns].to_numpy()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("numbers", [["x", "z"], []])
@pytest.mark.parametrize("categorical", [["city"], ["city", "year"], ["year", "city", "shop"]])
def test_it_follows_statsmodels(categorical, numbers, weights, intercept):
    table = TABLE[[*numbers, *categorical, "y", *([weights] if weights else [])]]
    fit = rq.summarize(in_parts(table), "y", weights=weights, categorical=categorical).regress(intercept=intercept)
    terms = [str(int(intercept)), *(f"C({name})" for name in categorical), *numbers]
    result = peer(table, f"y ~ {' + '.join(terms)}", weights)
    assert_agrees(fit, result)
    assert fit.rank == len(fit.coef)
    assert_allclose(fit.predict(table).compute(), result.fittedvalues, atol=1e-11)


def test_names_and_shares():
    s = rq.summarize(TABLE[["city", "x", "year", "y"]], "y", categorical=["year", "city"])
    cities = sorted(set(TABLE.city))
    assert s.columns == ["x", *(f"year[{year}]" for year in range(2019, 2023)), *(f"city[{own}]" for own in cities)]
    assert_allclose(s.mean[5:], TABLE.city.value_counts(normalize=True)[cities])
    assert "'year' (4 levels), 'city' (7 levels)" in repr(s)
    assert "Levels are compared with 'year[2019]', 'city[]'." in repr(s.regress())


def test_columns_choose_whole_factors_or_single_levels():
    s = rq.summarize(TABLE[["x", "z", "city", "year", "y"]], "y", categorical=["city", "year"])
    assert_agrees(s.regress(columns=["year", "z"]), peer(TABLE, "y ~ C(year) + z"))
    assert_agrees(s.regress(columns="x"), peer(TABLE, "y ~ x"))
    fit = s.regress(columns=["x", "year[2019]", "year[2020]", "year[2022]"])
    result = peer(TABLE, "y ~ x + C(year, Treatment(2021))")
    assert_allclose(fit.stderr, result.bse.iloc[[4, 1, 2, 3]])
    assert_allclose(fit.predict(TABLE[["year", "x"]]).compute(), result.fittedvalues)
    assert "compared with 'year[2021]'" in repr(fit)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_pandas_categorical_sets_the_order_and_its_unused_levels_are_left_out(ordered):
    order = ["Nice", "Paris", "", "Lyon", "a b", "Zürich", "Basel"]
    table = PLAIN.astype({"city": pandas.CategoricalDtype(["Atlantis", *order], ordered)})
    fit = rq.summarize(in_parts(table.sort_values("x")), "y", categorical="city").regress()
    assert fit.columns[2:] == [f"city[{city}]" for city in order[1:]]
    assert_agrees(fit, peer(table.assign(city=table.city.cat.remove_unused_categories()), "y ~ x + z + city"))


@given(
    st.lists(st.integers(0, 300), max_size=4),
    st.sampled_from([["city"], ["year", "city"]]),
    st.sampled_from(["x", "city", "year"]),
    st.booleans(),
)
def test_levels_may_come_late_or_in_an_update(cuts, categorical, by, descending):
    table = TABLE[:300].sort_values(by, ascending=not descending)[["x", *categorical, "y", "w"]]
    first, *others = (table.iloc[rows] for rows in np.split(np.arange(300), sorted(cuts)))
    s = rq.summarize(first, "y", weights="w", categorical=categorical)
    for j, part in enumerate(others):
        turned = part.iloc[:, ::-1]
        s = (
            s + rq.summarize(turned, "y", weights="w", categorical=categorical[::-1])
            if j % 2
            else s.update(turned, "y", weights="w")
        )
    assert_agrees(s.regress(), peer(table, "y ~ x + " + " + ".join(f"C({own})" for own in categorical), "w"), 1e-8)


def test_one_read_on_a_cluster_with_a_level_in_the_last_row_alone(client, tmp_path):
    table = PLAIN.copy()
    table.loc[len(table) - 1, "city"] = "Aarau"
    log = Log(tmp_path / "log")

    def load(rows):
        log.add(rows[0])
        return table.iloc[rows]

    frame = dd.from_map(load, np.array_split(np.arange(len(table)), 9), meta=table[:0])
    fit = rq.summarize(frame, "y", categorical=["city"]).regress()
    assert log.reads() == 1
    assert_agrees(fit, peer(table, "y ~ x + z + city"))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("by", ["x", "city"])
@pytest.mark.parametrize("categorical", [["city", "region"], ["region", "year", "city"]])
def test_nested_factors_and_a_column_that_is_constant_in_each_level_lower_the_rank(categorical, by, weights):
    table = TABLE.assign(size=TABLE.city.str.len() / 7 + 1000).sort_values(by)
    table = table[["x", "size", *categorical, "y", *([weights] if weights else [])]]
    fit = rq.summarize(in_parts(table), "y", weights=weights, categorical=categorical).regress()
    result = peer(table, "y ~ x + city" + " + C(year)" * ("year" in categorical), weights)
    assert fit.rank == result.df_model == len(fit.coef) - 2
    assert_allclose([fit.coef[0], fit.stderr[0], fit.r2], [result.params.x, result.bse.x, result.rsquared], rtol=1e-10)
    assert_allclose(fit.predict(table).compute(), result.fittedvalues, atol=1e-9)
    note = repr(fit).splitlines()[-1]
    assert "dependent" in note and "'size'" in note and "'x'" not in note and "year" not in note


def test_factors_that_one_row_connects_have_full_rank():
    rng = np.random.default_rng(0)
    half = np.arange(20_000) % 2
    table = pandas.DataFrame(
        {"a": rng.integers(5, size=20_000) + 5 * half, "b": rng.integers(3, size=20_000) + 3 * half}
    )
    table["y"] = table.a - table.b + rng.normal(size=20_000)
    assert rq.summarize(in_parts(table), "y", categorical=["a", "b"]).regress().rank == 13
    table.loc[12_345, "b"] = 0
    assert_agrees(
        rq.summarize(in_parts(table), "y", categorical=["a", "b"]).regress(), peer(table, "y ~ C(a) + C(b)"), 1e-8
    )


@pytest.mark.parametrize("heavy", [1e8, 1e14, 1e20])
@pytest.mark.parametrize("categorical", [["city"], ["city", "year"]])
def test_a_heavy_row_costs_the_others_nothing(heavy, categorical):
    table = TABLE[["x", *categorical, "y", "w"]].copy()
    table.loc[777, "w"] = heavy
    fit = rq.summarize(in_parts(table), "y", weights="w", categorical=categorical).regress()
    # Householder QR is accurate row by row, with the heavy row first and the columns pivoted.
    table = table.sort_values("w", ascending=False)
    roots = np.sqrt(table[["w"]].to_numpy())
    Q, R, order = scipy.linalg.qr(
        roots * np.c_[np.ones(len(table)), with_dummies(table, fit)], mode="economic", pivoting=True
    )
    coef = scipy.linalg.solve_triangular(R, Q.T @ (roots[:, 0] * table.y))[np.argsort(order)]
    assert fit.rank == len(fit.coef)
    assert_allclose([fit.intercept, *fit.coef], coef, atol=1e-14 * np.sqrt(heavy))


def test_rows_without_weight_bring_no_level_and_no_numbers():
    table = TABLE[["x", "city", "year", "y", "w"]].copy()
    table.loc[(table.city == "Lyon") | (table.index < 600), ["w", "x"]] = 0, 1e200
    fit = rq.summarize(in_parts(table), "y", weights="w", categorical=["city", "year"]).regress()
    result = peer(table[table.w > 0], "y ~ city + C(year) + x", "w")
    assert "city[Lyon]" not in fit.columns
    assert_allclose([fit.intercept, *fit.coef[1:], fit.coef[0]], result.params)


def test_gaps_in_levels_and_numbers():
    table = TABLE[["x", "city", "year", "y"]].astype({"year": float})
    table.loc[:400, "city"] = table.loc[1500::7, "year"] = table.loc[table.city == "Nice", "x"] = None
    fit = rq.summarize(in_parts(table), "y", categorical=["city", "year"], missing="drop").regress()
    complete = table.dropna().astype({"year": int})
    assert_agrees(fit, peer(complete, "y ~ x + city + C(year)"))
    assert fit.dropped == len(table) - len(complete)
    known = table[table.city != "Nice"]
    assert (np.isnan(fit.predict(known).compute()) == known.isna().any(axis=1)).all()
    with pytest.raises(ValueError, match=r"A has a NaN at row 1,?000, column 'city'.*missing='drop'"):
        rq.summarize(PLAIN.assign(city=PLAIN.city.mask(PLAIN.index == 1000)), "y", categorical=["city"])


def test_complex_numbers_several_responses_and_a_ridge():
    table = TABLE[["x", "city", "year"]].assign(x=TABLE.x + 1j * TABLE.z)
    B = normal(len(table), 3, complex) + table[["x"]].to_numpy()
    fit = rq.summarize(table, B, categorical=["city", "year"]).regress()
    X = np.c_[np.ones(len(B)), with_dummies(table, fit)]
    assert_allclose(np.vstack([fit.intercept, fit.coef]), np.linalg.lstsq(X, B)[0], atol=1e-11)

    fit = rq.summarize(PLAIN, "y", categorical="city").regress(ridge=30.0)
    assert_allclose(fit.coef, Ridge(30.0).fit(with_dummies(PLAIN, fit), PLAIN.y).coef_)


@pytest.mark.parametrize("mean", [1.7e9, 1e14])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_large_mean_costs_no_digits(mean, intercept):
    table = TABLE[["x", "city", "year", "y"]].assign(x=np.round(64 * TABLE.x))
    s = rq.summarize(in_parts(table.assign(x=table.x + mean)), "y", categorical=["city", "year"])
    fit, result = s.regress(intercept=intercept), peer(table, "y ~ x + city + C(year)")
    assert_allclose([fit.coef[0], fit.stderr[0], fit.r2], [result.params.x, result.bse.x, result.rsquared], rtol=1e-12)
    assert_allclose(fit.coef[-3:], result.params.iloc[-4:-1], rtol=1e-11)


@pytest.mark.parametrize("mean", [0, 1.7e9, 1.7e12])
@pytest.mark.parametrize("more", [["end", "length"], ["copy"], ["later"], ["copy", "later", "end", "length"]])
def test_a_large_mean_in_dependent_columns_beside_all_levels(mean, more):
    small = TABLE[["city", "y"]].assign(start=np.round(64 * TABLE.x), length=TABLE.shop * 1.0)
    start = small.start + mean
    table = small.assign(start=start, end=start + small.length, copy=start, later=start + 5)[
        ["start", *more, "city", "y"]
    ]
    fit = rq.summarize(table, "y", categorical="city").regress(intercept=False)
    result = peer(small, "y ~ city + start" + " + length" * ("length" in more))
    slope = sum(
        value for name, value in zip(fit.columns, fit.coef, strict=True) if name != "length" and "[" not in name
    )
    assert fit.rank == result.df_model + 1
    assert_allclose(slope, result.params.start, rtol=1e-11)
    assert_allclose(fit.predict(table).compute(), result.fittedvalues, rtol=0, atol=1e-11 + 1e-16 * mean)
    if not mean:
        assert_allclose(fit.coef, np.linalg.pinv(with_dummies(table, fit), rcond=1e-12) @ table.y, atol=1e-11)


def test_a_column_of_one_level_has_no_coefficient_and_still_knows_no_other():
    table = PLAIN.assign(city="Bern")
    fit = rq.summarize(table, "y", categorical="city").regress()
    assert_agrees(fit.robust(table), peer(table, "y ~ x + z", cov_type="HC1", use_t=True))
    assert_allclose(fit.predict(table).compute(), peer(table, "y ~ x + z").fittedvalues)
    with pytest.raises(ValueError, match="'Paris'"):
        fit.predict(PLAIN).compute()
    with pytest.raises(ValueError, match="not the rows"):
        fit.robust(PLAIN)


def test_an_unseen_level_is_named_and_the_advice_works():
    s = rq.summarize(PLAIN[PLAIN.city != "Nice"], "y", categorical=["city"])
    with pytest.raises(ValueError, match=r"'city' of X has a level .*'Nice'.*update"):
        s.regress().predict(in_parts(PLAIN)).compute()
    fit = s.update(PLAIN[PLAIN.city == "Nice"], "y").regress()
    assert_allclose(fit.predict(in_parts(TABLE)).compute(), peer(PLAIN, "y ~ x + z + city").fittedvalues)
    assert_allclose(fit.predict(with_dummies(PLAIN, fit)).compute(), fit.predict(PLAIN).compute())


def test_too_many_levels_are_refused_at_the_first_group(monkeypatch, tmp_path):
    monkeypatch.setattr(summary, "_room_here", lambda: Room(2**20, "this machine"))
    table = TABLE[["x", "city", "y"]].assign(customer=np.arange(len(TABLE)))
    log = Log(tmp_path / "log")

    def load(i):
        log.add(i)
        return table

    with pytest.raises(MemoryError, match=r"'customer' has at least 2,000 levels.*cluster"):
        rq.summarize(dd.from_map(load, range(200), meta=table[:0]), "y", categorical=["city", "customer"])
    assert len(log.counts()) < 50
    s = rq.summarize(table[:50], "y", categorical=["city", "customer"])
    with pytest.raises(MemoryError, match="'customer'"):
        s.update(table[50:100], "y")


def test_the_dummies_are_formed_once_whatever_the_number_of_groups(monkeypatch):
    calls = []
    monkeypatch.setattr(Root, "dense", lambda self, plain=Root.dense: calls.append(1) or plain(self))
    table = pandas.DataFrame(
        {"x": normal(9000, 1)[:, 0], "level": np.arange(9000) % 500, "y": normal(9000, 1, seed=1)[:, 0]}
    )
    fit = rq.summarize(in_parts(table, 12), "y", categorical="level").regress()
    within = table - table.groupby("level").transform("mean")
    assert len(calls) == 1 and fit.rank == 500
    assert_allclose(fit.coef[0], within.x @ within.y / (within.x @ within.x))


def test_components_count_each_level_as_a_column(tmp_path):
    s = rq.summarize(PLAIN, categorical="city")
    X = with_dummies(PLAIN, s)
    expected = PCA(4).fit_transform(X)
    assert_allclose(s.pca(4).transform(PLAIN).compute(), expected, atol=1e-10)
    assert_allclose(s.pca(4).to_zarr(tmp_path).transform(PLAIN).compute(), expected, atol=1e-10)
    assert_allclose(rq.open_zarr(tmp_path).transform(PLAIN).compute(), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rq.summarize(PLAIN, "y"), TypeError, r"categorical=\['city'\]"),
        (lambda: rq.summarize(PLAIN, "y", categorical="town"), ValueError, "no column 'town'.*'city'"),
        (lambda: rq.summarize(PLAIN, "y", categorical=["city", "city"]), ValueError, "twice"),
        (lambda: rq.summarize(PLAIN, "y", categorical=["city", "y"]), ValueError, "both categorical and b"),
        (lambda: rq.summarize(normal(9, 2), categorical=[0]), TypeError, "is an array.*data frame"),
        (lambda: rq.summarize(PLAIN.assign(city=1j), "y", categorical="city"), TypeError, "cannot name levels"),
        (lambda: rq.summarize(PLAIN.assign(city=[[1]] * 2000), "y", categorical="city"), TypeError, "level"),
        (lambda: rq.summarize(PLAIN, categorical="city") + rq.summarize(PLAIN[["x"]]), ValueError, "same to both"),
        (
            lambda: rq.summarize(PLAIN, "y", categorical="city").regress().predict(PLAIN[["x", "z"]]),
            ValueError,
            "'city'",
        ),
        (lambda: rq.summarize(PLAIN[:0], "y", categorical="city").regress(), ValueError, "no rows"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call()
