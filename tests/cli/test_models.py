import numpy as np
import pandas
import pytest
import xarray

import rhqr_dask as rq
from tests.matrices import normal
from tests.models.tables import peer, sales

TABLE = pandas.DataFrame(normal(500, 4), columns=list("abyz")).assign(w=np.arange(500.0), note="text")


def test_regress_from_parquet(run):
    TABLE.to_parquet("t.parquet")
    assert "'note'" in run("regress t.parquet y")[2]
    code, out, err = run("regress t.parquet y,z s.zarr --columns b,a --weights w --ridge 2 --chunk-rows 99")
    fit = rq.summarize(TABLE[["b", "a"]], TABLE[["y", "z"]], weights=TABLE.w).regress(ridge=2)
    assert (code, out) == (0, f"{fit}\nwrote s.zarr\n") and "100%" in err
    np.testing.assert_allclose(rq.open_zarr("s.zarr").regress(ridge=2).coef, fit.coef)
    code, out, err = run("regress t.parquet y s.zarr --columns a")
    assert (code, out) == (1, "") and "--overwrite" in err and "100%" not in err


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ("--columns x,city --r 0", "nonrobust"),
        ("--columns x --robust --chunk-rows 300", "HC1"),
        ("--cluster shop", "cluster"),
    ],
)
def test_regress_with_levels_and_robust_errors(run, options, covariance):
    table = sales()[["x", "city", "year", "y", "w", "shop"]]
    table.to_parquet("t", partition_cols=["year"])
    code, out, _ = run(f"regress t y --categorical year,city --weights w {options}")
    groups = {"groups": table.shop} if covariance == "cluster" else None
    result = peer(table, "y ~ C(year) + city + x", "w", cov_type=covariance, cov_kwds=groups, use_t=True)
    printed = {line.split()[0]: line.split()[1:] for line in out.splitlines()}
    assert code == 0 and "shop" not in printed
    for ours, theirs in {"x": "x", "year[2021]": "C(year)[T.2021]", "city[Nice]": "city[T.Nice]"}.items():
        expected = [own[theirs] for own in (result.params, result.bse, result.tvalues, result.pvalues)]
        np.testing.assert_allclose(np.array(printed[ours][:4], float), expected, rtol=5e-3)


@pytest.mark.parametrize("ridge", ["-1", "inf", "nan"])
def test_a_bad_ridge_is_refused_before_the_read(run, ridge):
    code, out, err = run(f"regress W.zarr b.npy s.zarr --ridge {ridge}")
    assert (code, out) == (1, "") and "--ridge must be" in err and "100%" not in err


def test_regress_keeps_its_summary_if_the_second_read_fails(run):
    np.save("one.npy", np.ones(len(np.load("b.npy"))))
    code, out, err = run("regress W.zarr b.npy s.zarr --cluster one.npy")
    assert (code, out) == (1, "wrote s.zarr\n") and "one cluster" in err and rq.open_zarr("s.zarr").rows
    assert "none" in run("regress W.zarr b.npy --categorical a")[2]


def test_regress_and_lstsq_from_arrays_and_names(run):
    code, out, _ = run("regress W.zarr b.npy --no-intercept")
    assert code == 0
    np.testing.assert_allclose([float(line.split()[1]) for line in out.splitlines()[2:]], np.arange(6), atol=1e-12)
    TABLE.drop(columns="note").to_parquet("t.parquet")
    assert "rank = 4" in run("lstsq t.parquet y")[1] and "500 x 4" in run("plan t.parquet --solver lstsq -b y")[1]


@pytest.mark.parametrize("name", ["field.nc", "field.zarr"])
def test_pca_of_a_field(run, name):
    X = xarray.DataArray(normal(30, 20).reshape(30, 4, 5), {"lat": [1, 2, 3, 4]}, ("time", "lat", "lon"), name="sst")
    X[:, 0, 0] = np.nan
    (X.to_netcdf if name.endswith("nc") else X.to_zarr)(name)
    assert "--dim" in run(f"pca {name}/sst")[2] and "--missing drop" in run(f"pca {name}/sst --dim time")[2]
    code, out, err = run(line := f"pca {name}/sst p.zarr -k 3 --dim time --missing drop --scale")
    expected = rq.pca(X, 3, dim="time", missing="drop", scale=True)
    assert (code, out) == (0, f"{expected}\nwrote p.zarr\n") and "100%" in err
    xarray.testing.assert_allclose(rq.open_zarr("p.zarr").components, expected.components)
    assert "already exists" in run(line)[2] and run(f"{line} --resume")[0] == run("verify p.zarr")[0] == 0


def test_pca_fills_gaps_and_regress_does_not(run):
    X = normal(200, 4)
    X[::7, 1] = np.nan
    np.save("X.npy", X)
    assert "--missing mean" in run("pca X.npy")[2]
    code, out, _ = run("pca X.npy p.zarr -k 2 --missing mean")
    expected = rq.pca(np.where(np.isnan(X), np.nanmean(X, axis=0), X), 2)
    assert (code, out) == (0, f"{expected}\nwrote p.zarr\n")
    np.testing.assert_allclose(rq.open_zarr("p.zarr").transform(X), expected.scores, atol=1e-12)
    with pytest.raises(SystemExit, match="2"):
        run("regress X.npy b.npy --missing mean")
