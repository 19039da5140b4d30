"""Columns go by name, whichever library holds them."""

import decimal
import os

import dask
import dask.dataframe as dd
import numpy as np
import pandas
import polars
import pyarrow
import pyarrow.dataset
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from rhqr_dask._inputs import chunking
from rhqr_dask.estimators import LinearRegression
from tests.inputs.agreeing import advice, assert_agrees, entries, without_warnings
from tests.matrices import normal

X = normal(400, 3)
TABLE = pandas.DataFrame(X, columns=list("abc")).assign(y=X @ [1, 2, 3] + 4)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 4000)


def two_csv_files(folder, second):
    TABLE[:200].to_csv(folder / "d0.csv", index=False)
    second[200:].to_csv(folder / "d1.csv", index=False)
    return f"{folder}/d*.csv"


OTHER_HEADERS = {"reordered": TABLE[list("ycab")], "one more": TABLE.assign(z=9)[list("zabcy")]}


@pytest.mark.parametrize("second", OTHER_HEADERS)
def test_csv_files_with_other_headers(tmp_path, second):
    frame = dd.read_csv(two_csv_files(tmp_path, OTHER_HEADERS[second]))
    assert_allclose(rq.summarize(frame, "y").regress().coef, [1, 2, 3])
    assert_allclose(rq.lstsq(frame, frame.y).x, [0, 0, 0, 1], atol=1e-13)
    assert_allclose(entries(frame), TABLE)


@pytest.mark.parametrize("second", OTHER_HEADERS)
def test_csv_files_whose_later_blocks_dask_names_wrongly(tmp_path, second):
    frame = dd.read_csv(two_csv_files(tmp_path, OTHER_HEADERS[second]), blocksize=5000)
    with pytest.raises(ValueError, match=r"d1\.csv has other columns than .*d0\.csv"):
        rq.summarize(frame[["a", "b"]], frame.y)
    with pytest.raises(ValueError, match="has other columns"):
        rq.summarize(frame.optimize(), "y")
    names = {"dask": dask, "paths": sorted(tmp_path.iterdir())}
    mended = advice(lambda: rq.qr(frame), ValueError, r"header: (.*)\.$", **names)
    assert_allclose(rq.summarize(mended[list("abcy")], "y").regress().coef, [1, 2, 3])


def test_csv_files_in_blocks_with_one_header(tmp_path):
    pattern = two_csv_files(tmp_path, TABLE)
    assert_allclose(entries(dd.read_csv(pattern, blocksize=5000, usecols=["a", "y"])), TABLE[["a", "y"]])
    assert len(entries(dd.read_csv(pattern, blocksize=5000, skiprows=1, header=None, sample=4000))) == 400


def test_csv_files_that_differ_only_in_columns_that_are_not_used(tmp_path):
    pattern = two_csv_files(tmp_path, TABLE.assign(z=9))
    assert_allclose(entries(dd.read_csv(pattern, blocksize=5000, usecols=list("abcy"))), TABLE)
    with pytest.raises(ValueError, match="has other columns"):  # pandas would take "a" for the index
        rq.qr(dd.read_csv(pattern, blocksize=5000)[["a", "b"]])
    pattern = two_csv_files(tmp_path, TABLE.rename(columns={"c": "z"}))
    assert_allclose(entries(dd.read_csv(pattern, blocksize=5000)[["a", "y"]]), TABLE[["a", "y"]])


def test_a_partition_that_lacks_a_column(tmp_path):
    frame = dd.read_csv(two_csv_files(tmp_path, TABLE.drop(columns="b")))
    with pytest.raises(ValueError, match="not exactly one 'b', which the frame declares"):
        rq.summarize(frame, "y")
    assert rq.summarize(frame[["a", "c", "y"]], "y").rows == 400


def _written(table, folder):
    path = folder / f"{len(os.listdir(folder))}.parquet"
    pyarrow.parquet.write_table(table, path, row_group_size=150)
    return path


# Each makes its kind of table from one of Arrow.
KINDS = {
    "Arrow": lambda table, folder: pyarrow.concat_tables([table[:130], table[130:]]),
    "batch": lambda table, folder: table.combine_chunks().to_batches()[0],
    "Polars": lambda table, folder: polars.from_arrow(table),
    "lazy Polars in memory": lambda table, folder: polars.from_arrow(table).lazy().filter(True),
    "Polars scan": lambda table, folder: polars.scan_parquet(_written(table, folder)),
    "pandas": lambda table, folder: table.to_pandas(),
    "pandas on Arrow": lambda table, folder: table.to_pandas(types_mapper=pandas.ArrowDtype),
    "Parquet": _written,
}


@pytest.fixture(params=KINDS)
def held(request, tmp_path):
    def convert(table):
        table = pyarrow.Table.from_pandas(table) if isinstance(table, pandas.DataFrame) else table
        return KINDS[request.param](table, tmp_path)

    return convert


def test_a_table_of_any_library_has_names(held):
    s = rq.summarize(source := held(TABLE.assign(note="text").drop(columns="note")), "y")
    assert s.columns == list("abc")
    assert_allclose(s.regress().predict(held(TABLE.assign(note="text").iloc[:, ::-1])), TABLE.y)
    assert_allclose(s.update(held(TABLE[list("ycab")]), "y").regress().coef, [1, 2, 3])
    p = rq.pca(source, 2)
    assert_allclose(p.transform(held(TABLE.iloc[:, ::-1])), p.scores)


def with_embeddings(lists, fixed=False):
    kind = pyarrow.list_(pyarrow.float32(), 3 if fixed else -1)
    prices = [decimal.Decimal(int(value)) / 4 for value in 100 * X[:, 0]]
    return pyarrow.table({"price": prices, "e": pyarrow.array(lists, kind), "y": TABLE.y})


@pytest.mark.parametrize("fixed", [False, True])
def test_decimals_and_lists(held, fixed):
    lists = X.astype("f4").tolist()
    expected = np.c_[np.trunc(100 * X[:, 0]) / 4, lists, TABLE.y]
    lists[300][1] = None
    expected[300, 2] = np.nan
    if not fixed:  # Arrow cannot read those of a fixed size back
        lists[:70] = [None] * 70
        expected[:70, 1:4] = np.nan
    assert_agrees(source := held(with_embeddings(lists, fixed)), expected)
    s = rq.summarize(source, "y", missing="drop")
    assert s.columns == ["price", "e[0]", "e[1]", "e[2]"]
    fit = s.regress(columns=["e"])
    assert_allclose(fit.coef, [1, 2, 3], rtol=1e-6)
    assert_allclose(s.regress(columns=["e[2]", "e[0]", "e[1]"]).predict(source)[70:300], TABLE.y[70:300], atol=1e-5)
    assert rq.summarize(source, "e", missing="drop").regress().coef.shape == (2, 3)


def test_lists_of_unequal_lengths(held):
    lists = X.tolist()
    lists[350], lists[351] = [1.0, 2.0], [1.0, 2.0, 3.0, 4.0]
    with pytest.raises((TypeError, ValueError), match=r"'e' (\(lists of unequal lengths\)|has a list of 2 entries)"):
        rq.summarize(source := held(with_embeddings(lists)), "y")
    assert rq.summarize(TABLE[["y"]], np.ones(400)).regress().predict(source).shape == (400,)


def test_the_advice_to_leave_out_text_keeps_the_embeddings(held):
    source = held(with_embeddings(X.tolist()).append_column("id", [["x"] * 400]))
    mended = advice(lambda: rq.pca(source), TypeError, r"leave them out: (.*)\.$", X=source, polars=polars)
    assert rq.pca(mended).columns == ["price", "e[0]", "e[1]", "e[2]", "y"]


def test_an_index_that_has_lost_its_metadata_is_no_column(held):
    table = pyarrow.Table.from_pandas(TABLE.set_axis(np.arange(400) ** 2)).replace_schema_metadata()
    assert "__index_level_0__" in table.column_names
    assert rq.summarize(held(table), "y").columns == list("abc")


def test_a_lazy_polars_frame_is_read_in_parts_by_the_workers(client, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    lazy = polars.scan_parquet(tmp_path / "t.parquet").with_columns(a=polars.col("a") * 2).drop("c").slice(7, 300)
    assert rq.qr(lazy).Q.numblocks[0] > 1
    assert_agrees(lazy, lazy.collect().to_numpy(), client)
    assert LinearRegression().fit(lazy, "y").feature_names_in_.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "step",
    [
        lambda lazy: lazy.filter(polars.col("a") > 0),
        lambda lazy: lazy.with_columns(polars.col("a").shuffle(0)),
        lambda lazy: lazy.head(300).sort("a"),
        lambda lazy: lazy.head(300).join(polars.from_pandas(TABLE).lazy(), "a", how="left", maintain_order="left"),
        lambda lazy: lazy.group_by("a", maintain_order=True).sum(),
    ],
)
def test_a_lazy_polars_frame_whose_parts_depend_on_each_other(tmp_path, step):
    TABLE.to_parquet(tmp_path / "t.parquet")
    lazy = step(polars.scan_parquet(tmp_path / "t.parquet"))
    advice(lambda: rq.qr(lazy), TypeError, r"Write it with (.*?) and", W=lazy, path=tmp_path / "new.parquet")
    assert_array_equal(entries(tmp_path / "new.parquet"), lazy.collect().to_numpy())


def test_names_that_look_like_steps_of_a_plan(tmp_path):
    named = polars.from_pandas(TABLE.set_axis(["JOIN_AGE", "UNION", "SCAN_1", "y"], axis=1))
    named.write_parquet(path := tmp_path / "CREDIT_UNION.parquet")
    for lazy in (named.lazy(), polars.scan_parquet(path)):
        assert_array_equal(entries(lazy.with_columns(polars.col("JOIN_AGE", "SCAN_1") * 1)), TABLE)


def test_a_column_of_lists_alone():
    table = with_embeddings(X.tolist())
    for column in (table["e"], table["e"].chunk(0), polars.from_arrow(table)["e"], table.to_pandas().e):
        assert_array_equal(entries(column), X.astype("f4"))


def test_the_dates_of_polars_stay_numbers():
    frame = polars.DataFrame({"a": X[:, 0], "day": polars.Series(range(400), dtype=polars.Int32).cast(polars.Date)})
    with pytest.warns(UserWarning, match=r"dates or times 'day'.*W.drop\(\['day'\]\)"):
        assert_array_equal(entries(frame), frame.to_numpy())


def test_polars_goes_by_position_if_no_name_is_in_common():
    named, y = TABLE[list("abc")], TABLE.y.to_numpy()
    for first, second in [(named, polars.from_numpy(X)), (polars.from_pandas(named), pandas.DataFrame(X))]:
        with pytest.warns(UserWarning, match="matched by position") as caught:
            assert_allclose(rq.summarize(first, y).update(second, y).regress().predict(second), y)
            assert_allclose((p := rq.pca(first)).transform(second), p.scores)
        assert len(caught) == 3
    with pytest.raises(ValueError, match="has no column 'a'"):
        rq.pca(named).transform(polars.from_numpy(X, schema=list("zbc")))


def test_a_lazy_polars_frame_of_a_relative_path(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("t.parquet")
    assert_array_equal(entries(polars.scan_parquet("t.parquet"), "sync"), TABLE)
    with pytest.raises(FileNotFoundError, match="Scan the absolute path"):
        rq.summarize(polars.scan_parquet("t.parquet"))


def test_an_arrow_dataset_points_to_its_table(tmp_path):
    dataset = pyarrow.dataset.dataset(_written(pyarrow.table(TABLE), tmp_path))
    assert_array_equal(entries(advice(lambda: rq.qr(dataset), TypeError, r"or (.*) if", W=dataset)), TABLE)


def test_polars_still_mixes_with_arrays_as_when_it_counted_as_one(tmp_path):
    named, y = polars.from_pandas(TABLE[list("abc")]), TABLE.y.to_numpy()
    rq.summarize(named, y).to_zarr(tmp_path / "s")
    for first, second in [(rq.summarize(X, y), named), (rq.open_zarr(tmp_path / "s"), X)]:
        with pytest.warns(UserWarning, match="matched by position"):
            s = first.update(second, y)
        assert s.columns == list("abc") and s.rows == 800
        assert_allclose(s.regress().predict(X), y)


@settings(max_examples=15)
@given(
    order=st.permutations(range(9)),
    rows=st.sampled_from([0, 1, 4, 200]),
    weight=st.sampled_from([0, 1, 1e6]),
    dependent=st.booleans(),
)
def test_a_sum_of_summaries_in_any_order_of_columns(order, rows, weight, dependent):
    values = normal(400, 8) * [1, 1e-8, 1e8, 1, 0, 1, 1, 1] + [0, 0, 0, 1.7e9, 5, 0, 0, 0]
    table = pandas.DataFrame(values, columns=list("abcdefyz")).astype({"f": "f4"})
    table = table.assign(w=np.where(np.arange(400) < 200, 1, weight), f=table.a.astype("f4") if dependent else table.f)
    first, second = table[:200], table[200 : 200 + rows]
    expected = rq.summarize(first, ["y", "z"], weights="w").update(second, ["y", "z"], weights="w")
    with without_warnings():
        found = rq.summarize(first, ["y", "z"], weights="w") + rq.summarize(
            second.iloc[:, order], ["z", "y"], weights="w"
        )
    assert found.columns == list("abcdef") and found.rows == 200 + rows
    assert_allclose(found.mean, expected.mean, rtol=1e-12)
    fit, peer = found.regress(), expected.regress()
    assert fit.rank == peer.rank == 5 - dependent
    assert_allclose([fit.coef, fit.stderr], [peer.coef, peer.stderr], rtol=1e-8, atol=1e-20)
    assert_allclose(fit.sigma, peer.sigma, rtol=1e-11)


def test_two_columns_of_one_name(tmp_path):
    twice = pandas.DataFrame({"a": X[:, 0].astype("f4"), "b": X[:, 1], "y": TABLE.y}).set_axis(list("aay"), axis=1)
    table = pyarrow.table([twice.iloc[:, j] for j in range(3)], names=list("aay"))
    for source in (twice, table):
        assert_array_equal(entries(source), twice)
        s = rq.summarize(source, "y")
        assert list(s._contents.rounded.eps) == [np.finfo("f4").eps, np.finfo("f8").eps]
        assert (s + s).columns == ["a", "a"]
    with pytest.raises(ValueError, match="several columns called 'a'"):
        rq.summarize(_written(table, tmp_path), "y")
    with pytest.raises(ValueError, match="same columns"):
        rq.summarize(twice) + rq.summarize(twice.iloc[:, ::-1])
