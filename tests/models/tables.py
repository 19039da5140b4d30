"""A table with categorical columns, and the comparison of a fit with that of statsmodels."""

import re

import numpy as np
import pandas
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

CITIES = np.array(["Paris", "Lyon", "Zürich", "Nice", "Basel", "a b", ""])


def sales(n=2000, seed=0):
    """The errors have unequal variances, and are alike within a shop. A region is a set of cities."""
    rng = np.random.default_rng(seed)
    city, year, shop = rng.integers(len(CITIES), size=n), rng.integers(2019, 2023, n), rng.integers(60, size=n)
    x, z = rng.normal(size=n) + city, 40 + 3 * rng.normal(size=n)
    noise = (1 + abs(x)) * rng.normal(size=n) + rng.normal(size=60)[shop]
    y = 2 * x - z / 30 + np.sin(city) + (year - 2020) / 9 + noise
    columns = {"x": x, "city": CITIES[city], "z": z, "year": year, "y": y, "w": np.exp(rng.normal(size=n))}
    return pandas.DataFrame(columns | {"shop": shop, "region": np.where(city < 3, "north", "south")})


def peer(table, formula, weights=None, **options):
    return smf.wls(formula, table, weights=1.0 if weights is None else table[weights]).fit(**options)


def figures(result):
    """The table of statsmodels, with our names."""
    ends = result.conf_int()
    columns = {"coef": result.params, "stderr": result.bse, "t": result.tvalues, "p": result.pvalues}
    table = pandas.DataFrame(columns | {"lower": ends[0], "upper": ends[1]})
    return table.rename(lambda name: re.sub(r"^C\((\w+)\)", r"\1", name).replace("[T.", "[")).rename(
        {"Intercept": "(intercept)"}
    )


def assert_agrees(fit, result, rtol=1e-9):
    ours, theirs = fit.to_frame(), figures(result)
    assert sorted(ours.index) == sorted(theirs.index) and list(ours) == list(theirs)
    assert_allclose(ours.drop(columns="p"), theirs.loc[ours.index].drop(columns="p"), rtol=rtol)
    assert_allclose(np.log(ours.p + 1e-300), np.log(theirs.p[ours.index] + 1e-300), rtol=10 * rtol, atol=rtol)
    assert_allclose([fit.r2, fit.adjusted_r2], [result.rsquared, result.rsquared_adj], rtol=rtol)
    assert fit.rows == result.nobs
