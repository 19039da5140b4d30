"""Tests, intervals and the printed table; rows that are lost to gaps; columns of b without values."""

import dask.array as da
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from tests.matrices import normal
from tests.models.tables import assert_agrees, peer, sales
from tests.probes import counted, lazy

TABLE = sales(400)[["x", "z", "y", "w"]]
A, B = normal(900, 2), normal(900, 6, seed=1)


@pytest.mark.parametrize("rows", [4, 400])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, "w"])
def test_it_follows_statsmodels(rows, intercept, weights):
    table = TABLE[:rows]
    fit = rq.summarize(table, "y", weights=weights).regress(intercept=intercept, columns=["x", "z"])
    result = peer(table, f"y ~ {int(intercept)} + x + z", weights)
    assert_agrees(fit, result)
    assert_allclose([fit.tvalues, fit.pvalues], [result.tvalues[-2:], result.pvalues[-2:]], rtol=1e-9)
    assert_allclose(fit.conf_int(), result.conf_int()[-2:], rtol=1e-9)
    assert_allclose(fit.conf_int(alpha=0.001), result.conf_int(0.001)[-2:], rtol=1e-9)
    assert_allclose(fit.to_frame(alpha=0.2)[["lower", "upper"]], result.conf_int(0.2), rtol=1e-9)


def test_each_column_of_b_has_its_own_figures():
    fit = rq.summarize(A, B).regress()
    assert fit.conf_int().shape == (2, 2, 6) and fit.to_frame().index.names == ["b", "term"]
    for j in range(6):
        result = sm.OLS(B[:, j], sm.add_constant(A)).fit()
        assert_allclose(fit.pvalues[:, j], result.pvalues[1:])
        assert_allclose(fit.conf_int()[..., j], result.conf_int()[1:])
        assert_allclose(fit.to_frame().loc[j].t, result.tvalues)
        assert_allclose(fit.adjusted_r2[j], result.rsquared_adj)


def test_complex_p_values_are_uniform_where_nothing_depends_on_a():
    fit = rq.summarize(normal(6, 2, complex), normal(6, 4000, complex, seed=1)).regress()
    assert scipy.stats.kstest(fit.pvalues[0], "uniform").pvalue > 0.01
    assert list(fit.to_frame()) == ["coef", "stderr", "t", "p"] and "2.5%" not in repr(fit)
    with pytest.raises(TypeError, match="no intervals"):
        fit.conf_int()


def test_without_freedom_nothing_is_claimed():
    fit = rq.summarize(A[:3], B[:3, 0]).regress()
    assert np.isnan([*fit.pvalues, *fit.conf_int().ravel(), fit.adjusted_r2, *fit.robust(A[:3], B[:3, 0]).stderr]).all()
    assert repr(fit).splitlines()[2].split() == ["(intercept)", f"{fit.intercept:.9g}"]


@pytest.mark.parametrize("alpha", [0, 1, 95, -0.1, np.nan, True, "0.05"])
def test_alpha_is_checked(alpha):
    with pytest.raises(ValueError, match=r"between 0 and 1.*0\.05"):
        rq.summarize(A, B).regress().conf_int(alpha=alpha)


def test_the_printed_table_has_the_figures_and_the_dropped_rows():
    table = TABLE[["x", "z", "y"]].copy()
    table.loc[::40, "x"] = table.loc[:4, "y"] = np.nan
    fit, result = rq.summarize(table, "y", missing="drop").regress(), peer(table, "y ~ x + z")
    title, _, _, _, z = repr(fit).splitlines()
    assert f"386 rows, 14 more dropped for gaps, R^2 {result.rsquared:.6g}, adjusted {result.rsquared_adj:.6g}" in title
    expected = [result.params.z, result.bse.z, result.tvalues.z, result.pvalues.z, *result.conf_int().loc["z"]]
    assert_allclose([float(cell) for cell in z.split()[1:]], expected, rtol=5e-3)
    assert all(cell in fit._repr_html_() for cell in [*z.split(), "14 more dropped"])


def test_a_fit_says_that_it_lost_rows_to_columns_that_it_does_not_use(tmp_path):
    table = sales(400)[["x", "z", "city", "y"]]
    table.loc[::10, "z"] = table.loc[5::100, "city"] = None
    s = rq.summarize(table[:150], "y", categorical="city", missing="drop").update(table[150:], "y", missing="drop")
    s = rq.open_zarr(s.to_zarr(tmp_path) and tmp_path)
    with pytest.warns(UserWarning, match=r"lost up to 44 rows .* not use: 'z', 'city'.*summarize only") as caught:
        fit = s.regress(columns=["x"])
    assert caught[0].filename == __file__ and "lost up to 44 rows" in repr(fit)
    assert_agrees(fit, peer(table.dropna(), "y ~ x"))
    for rows in (table, table.dropna()[["x", "y"]]):
        assert_agrees(fit.robust(rows), peer(table.dropna(), "y ~ x", cov_type="HC1", use_t=True))
    assert "lost" not in repr(s.regress(columns=["z", "city"]))
    assert rq.summarize(table[["x", "y"]], "y", missing="drop").regress().rows == 400


def ocean():
    field = B.copy()
    field[:, [1, 4]] = np.nan
    return field


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("weights", [None, np.arange(900.0)])
def test_an_empty_column_of_b_gets_nan_and_costs_no_row(masked, weights, tmp_path):
    field, log = counted(da.from_array(np.ma.masked_invalid(ocean()) if masked else ocean(), (100, 3)), tmp_path)
    fit = rq.summarize(A, field, weights=weights, missing="drop").regress()
    assert (log.reads(), fit.rows, fit.dropped) == (1, 900, 0)
    full = rq.summarize(A, B, weights=weights).regress()
    sea = np.where(np.isnan(ocean()[0]), np.nan, 1)
    for name in ("coef", "stderr", "intercept", "intercept_stderr", "sigma", "r2", "adjusted_r2", "pvalues"):
        assert_allclose(getattr(fit, name), getattr(full, name) * sea, rtol=1e-9)
    assert_allclose(fit.predict(A).compute(), full.predict(A).compute() * sea)
    assert_allclose(fit.covariance, full.covariance * sea[:, None, None])
    assert_allclose(fit.robust(A, field, weights=weights).stderr, full.robust(A, B, weights=weights).stderr * sea)
    assert "b[:, 1] (2 of 6): it has no values" in repr(fit)


@pytest.mark.parametrize("rows", [10, 100, 900])
@pytest.mark.parametrize("gap", [slice(0, 600), slice(300, 900), slice(5, 6), slice(1, 900)])
def test_a_column_of_b_with_any_value_drops_its_gaps_however_the_rows_are_cut(rows, gap):
    field = ocean()
    field[gap, 2] = np.nan
    kept = ~np.isnan(field[:, 2])
    fit = rq.summarize(lazy(A, (rows, 2)), lazy(field, (rows, 6)), missing="drop").regress()
    assert (fit.rows, fit.dropped) == (kept.sum(), 900 - kept.sum())
    assert_allclose(fit.coef[:, [0, 2]], rq.summarize(A[kept], B[kept]).regress().coef[:, [0, 2]], atol=1e-14)


def test_empty_columns_in_updates(tmp_path):
    first = rq.open_zarr(rq.summarize(A[:400], ocean()[:400], missing="drop").to_zarr(tmp_path) and tmp_path)
    whole = rq.summarize(A, ocean(), missing="drop").regress()
    assert_allclose(first.update(A[400:], ocean()[400:], missing="drop").regress().coef, whole.coef)
    assert_array_equal(first.update(A[:0], B[:0]).regress().coef, first.regress().coef)
    with pytest.warns(UserWarning, match="All 400 rows of one summary have a gap in column 1 of b"):
        fit = first.update(A[400:], B[400:]).regress()
    assert (fit.rows, fit.dropped) == (500, 400)
    assert_allclose(fit.coef, rq.summarize(A[400:], B[400:]).regress().coef)


def test_a_b_without_any_value_leaves_no_rows():
    with pytest.raises(ValueError, match="no rows to fit"):
        rq.summarize(A, np.full(900, np.nan), missing="drop").regress()
