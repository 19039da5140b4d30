"""Frames, files and weights, in the ways that scikit-learn's users pass them."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas
import polars
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import decomposition, linear_model
from sklearn.pipeline import make_pipeline

from rhqr_dask.estimators import PCA, IncrementalPCA, LinearRegression, Ridge
from tests.matrices import normal
from tests.probes import Log

FEATURES = list("abc")
TABLE = pandas.DataFrame(normal(300, 4) @ normal(4, 4, seed=1) + 5, columns=[*FEATURES, "y"], index=np.arange(300) * 2)
X, Y = TABLE[FEATURES].to_numpy(), TABLE.y.to_numpy()


def frame(table=TABLE):
    return dd.from_pandas(table, npartitions=3)


TARGETS = {"series": lambda f: f.y, "array": lambda f: f.y.to_dask_array(), "numpy": lambda f: Y}


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_a_pipeline_on_a_dask_frame(output, target):
    lazy = frame()
    ours = make_pipeline(PCA(2), Ridge()).set_output(transform=output).fit(lazy[FEATURES], target(lazy))
    peer = make_pipeline(decomposition.PCA(2), linear_model.Ridge()).fit(X, Y)
    assert_allclose(np.asarray(ours.predict(lazy)), peer.predict(X))
    assert_allclose(ours.score(lazy, target(lazy)), peer.score(X, Y))
    scores = ours[0].transform(lazy)
    assert type(scores) is {"default": da.Array, "pandas": pandas.DataFrame, "polars": polars.DataFrame}[output]
    assert output == "default" or list(scores.columns) == list(ours[1].feature_names_in_) == ["pca0", "pca1"]


def test_tables_can_be_asked_for_globally_on_a_cluster(client):
    lazy = frame()
    with sklearn.config_context(transform_output="pandas"):
        ours = make_pipeline(IncrementalPCA(3), LinearRegression())
        ours.fit(lazy[FEATURES], lazy.y, linearregression__sample_weight=lazy.y.abs())
        assert_allclose(ours.predict(lazy), linear_model.LinearRegression().fit(X, Y, abs(Y)).predict(X))


def test_shuffled_rows_are_not_matched_with_a_table_of_scores():
    lazy = frame().shuffle("a")
    with pytest.raises(ValueError, match="cannot be matched"):
        make_pipeline(PCA(2), Ridge()).set_output(transform="pandas").fit(lazy[FEATURES], lazy.y)


def test_a_target_of_another_length_is_refused():
    with pytest.raises(ValueError, match="299 rows"):
        Ridge().fit(frame()[FEATURES], Y[1:])


def parquet(table, folder):
    table.to_parquet(folder / "t.parquet", index=False, row_group_size=100)
    return folder / "t.parquet"


INPUTS = {
    "memory": lambda folder: (X, Y),
    "array": lambda folder: (da.from_array(X, (70, 2)), Y),
    "frame": lambda folder: (frame(), "y"),
    "targets": lambda folder: (frame(), ["y"]),
    "parquet": lambda folder: (parquet(TABLE, folder), "y"),
}


@pytest.mark.parametrize("given", INPUTS.values(), ids=INPUTS)
@pytest.mark.parametrize("weight", [3, np.float32(3), np.array(3.0), da.from_array([1, 2]).sum()], ids=type)
def test_one_number_weighs_every_row(given, weight, tmp_path):
    data = given(tmp_path)
    model = Ridge(500).fit(*data, sample_weight=weight)
    peer = linear_model.Ridge(500).fit(X, Y, sample_weight=3)
    assert_allclose(model.coef_.ravel(), peer.coef_)
    assert_allclose(model.score(*data, sample_weight=weight), peer.score(X, Y))
    model.partial_fit(*data, sample_weight=0.5)
    assert_allclose(model.coef_.ravel(), linear_model.Ridge(500).fit(X, Y, sample_weight=3.5).coef_)


def noted(part, log):
    log.add(part.index[0])
    return part


@pytest.mark.parametrize("y", ["y", ["y"]])
def test_that_costs_no_read_of_a_frame(y, client, tmp_path):
    log = Log(tmp_path / "reads.log")
    Ridge().fit(frame().map_partitions(noted, log, meta=TABLE[:0]), y, sample_weight=2.0)
    assert log.reads() == 1


def test_an_integer_that_names_a_column_is_that_column():
    numbered = frame(pandas.DataFrame(np.c_[X, Y, abs(Y)]))
    assert_allclose(Ridge().fit(numbered, 3, 4).coef_, linear_model.Ridge().fit(X, Y, abs(Y)).coef_)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, 0])
def test_a_number_that_is_no_weight_is_refused(weight):
    model = Ridge().fit(X, Y)
    for method in (model.score, model.fit):
        with pytest.raises(ValueError, match=r"sample_weight must be|all zero"):
            method(da.from_array(X), Y, weight)


TABLES = {
    "dask": lambda table, folder: frame(table),
    "parquet": parquet,
    "polars": lambda table, folder: polars.scan_parquet(parquet(table, folder)),
}


@pytest.mark.parametrize("given", TABLES.values(), ids=TABLES)
def test_score_takes_the_tables_that_predict_takes(given, tmp_path):
    wider = given(TABLE.assign(city="Oslo", w=abs(Y))[["city", "c", "y", "b", "w", "a"]], tmp_path)
    model = Ridge().fit(TABLE[FEATURES], Y)
    peer = linear_model.Ridge().fit(X, Y)
    assert_allclose(model.predict(wider).compute(), peer.predict(X))
    for y in ("y", Y, *([wider.y] if isinstance(wider, dd.DataFrame) else [])):
        assert_allclose(model.score(wider, y), peer.score(X, Y))
    assert_allclose(model.score(wider, "y", "w"), peer.score(X, Y, abs(Y)))
    assert_allclose(PCA(2).fit(TABLE[FEATURES]).score(wider), decomposition.PCA(2).fit(X).score(X))


def test_score_refuses_a_table_that_lacks_a_feature():
    with pytest.raises(ValueError, match="now missing:\n- a"):
        Ridge().fit(TABLE[FEATURES], Y).score(frame(TABLE.drop(columns="a")), "y")


def test_one_row_has_no_score():
    with pytest.warns(UserWarning, match="two rows"):
        assert np.isnan(Ridge().fit(X, Y).score(da.from_array(X[:1]), Y[:1]))


class Slices:
    shape, dtype = X.shape, X.dtype

    def __getitem__(self, index):
        return X[index]


def pydata(**options):
    return pytest.importorskip("sparse").COO.from_numpy(X, **options)


@pytest.mark.parametrize(
    ("given", "result"),
    [(Slices, da.Array), (pydata, np.ndarray), (lambda: pydata(fill_value=1), np.ndarray)],
    ids=["slices", "pydata", "filled"],
)
def test_arrays_that_numpy_cannot_convert(given, result):
    model, peer = Ridge().fit(given(), Y), linear_model.Ridge().fit(X, Y)
    assert type(model.predict(given())) is result
    assert_allclose(model.predict(given()), peer.predict(X))
    assert_allclose(model.score(given(), Y), peer.score(X, Y))
    assert_allclose(PCA(2).fit_transform(given()), decomposition.PCA(2).fit_transform(X), atol=1e-10)
