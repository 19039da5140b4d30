import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._inputs import chunking
from tests.matrices import normal
from tests.probes import Log

X = normal(600, 3)
TABLE = pandas.DataFrame(
    {
        "flag": X[:, 0] > 0,
        "count": np.arange(600, dtype="u2") % 7,
        "size": X[:, 1].astype("f4"),
        "maybe": pandas.array(np.arange(600) % 5, "Int64"),
        "perhaps": pandas.array(X[:, 1] > 1, "boolean"),
        "arrow": pandas.array(X[:, 2], "double[pyarrow]"),
        "y": X.sum(axis=1) ** 2,
        "w": np.exp(X[:, 2]),
    },
    index=pandas.Index(np.arange(600) * 2, name="id"),
)


@pytest.fixture(params=["pandas", "dask", "parquet"])
def given(request, tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 4000)

    def convert(table):
        if request.param == "parquet":
            table.to_parquet(tmp_path / "table.parquet", row_group_size=450)
            return tmp_path / "table.parquet"
        return table if request.param == "pandas" else dd.from_pandas(table, npartitions=3)

    return convert


def test_mixed_columns_by_name(given):
    values, source = TABLE.to_numpy(float), given(TABLE)
    s = rq.summarize(source, "y", weights="w")
    fit, peer = s.regress(), rq.summarize(values[:, :6], values[:, 6], weights=values[:, 7]).regress()
    assert s.columns == fit.columns == list(TABLE.columns[:6])
    assert_allclose([fit.coef, fit.stderr], [peer.coef, peer.stderr])
    assert_allclose(fit.predict(given(TABLE.iloc[:, ::-1].assign(note="text"))).compute(), peer.predict(values[:, :6]))
    assert s.regress(columns=["size", "flag"]).columns == s.regress(columns=[2, 0]).columns == ["size", "flag"]
    assert_allclose(rq.lstsq(given(TABLE), ["y", "w"]).x, np.linalg.lstsq(values[:, :6], values[:, 6:])[0])
    assert rq.pca(given(TABLE), 2, weights="w").columns == list(TABLE.columns[:7])
    with pytest.raises(ValueError, match=r"no column 'z'\. Its columns are 'flag', 'count'"):
        rq.summarize(given(TABLE), "z")


@pytest.mark.parametrize("name", ["maybe", "perhaps", "arrow", "y"])
def test_nulls(given, name):
    table = TABLE.copy()
    table.loc[1000, name] = None
    with pytest.raises(ValueError, match=f"a NaN at row 500, column '{name}'"):
        rq.summarize(given(table), "y")
    assert_allclose(rq.summarize(given(table), "y", missing="drop").mean, rq.summarize(table.dropna(), "y").mean)


def test_the_advice_for_columns_without_numbers_works(given):
    source = given(TABLE.assign(city="Rome", day=pandas.Timestamp("2020"), kind=pandas.Categorical(["a"] * 600)))
    with pytest.raises(TypeError, match=r"do not hold numbers: 'city' .*'day' .*'kind'") as caught:
        rq.summarize(source, "y")
    mended = eval(re.search(r"leave them out: (.*)\.$", str(caught.value))[1], {"A": source, "dask": dask})
    assert rq.summarize(mended, "y").rows == 600
    names = eval(re.search(r"categorical=(\[.*?\])", str(caught.value))[1])
    assert names == ["city", "day", "kind"] and rq.summarize(source, "y", categorical=names).rows == 600


def test_the_advice_for_many_columns_of_text_works(given):
    texts = {f"text{j}": np.where(normal(600, 12)[:, j] > 0, "yes", "no") for j in range(12)}
    source = given(TABLE.assign(**texts))
    with pytest.raises(TypeError, match="do not hold numbers") as caught:
        rq.summarize(source, "y")
    advice = re.search(r"categorical=\[.*?\]", str(caught.value))[0]
    assert eval(f"rq.summarize(source, 'y', {advice})", {"rq": rq, "source": source}).rows == 600
    assert re.search(r"'text9' \(\S+\) and 2 more\.", str(caught.value))


@pytest.mark.parametrize("dependent", ["sum", "copy"])
def test_each_column_is_judged_by_its_own_rounding(given, dependent):
    table = pandas.DataFrame(X[:, :2].astype("f4"), columns=["a", "b"]).assign(n=np.arange(600), d=X[:, 2])
    table = table.assign(
        c=table.a + table.b if dependent == "sum" else table.d.astype("f4"), e=X[:, 2] + 1e-9 * X[:, 0] ** 2
    )
    table["y"] = table.a + 2 * table.c
    fit, (x, _, rank, _) = rq.summarize(given(table), "y").regress(), rq.lstsq(given(table), "y").compute()
    assert fit.rank == rank == 5
    assert_allclose([fit.predict(table).compute(), table.drop(columns="y") @ x], [table.y, table.y], atol=1e-5)


def test_the_labels_of_an_xarray_count_as_names():
    A = xarray.DataArray(X, {"t": np.arange(600), "f": list("abc")})
    s = rq.summarize(A, y := A.sel(f="b", drop=True))
    assert s.columns == list("abc")
    assert_allclose(s.regress().predict(A[:, ::-1]), y, atol=1e-13)
    assert_allclose(s.update(A[:, ::-1], y).regress().coef, [0, 1, 0], atol=1e-13)
    with pytest.raises(ValueError, match=r"different indexes.*b.loc\[A.get_index\('t'\)\]"):
        rq.summarize(A, y[::-1])
    assert rq.summarize(A, y[::-1].loc[A.get_index("t")]).regress().r2 == pytest.approx(1)


def test_a_frame_of_float32_stays_so():
    assert rq.qr(pandas.DataFrame(X.astype("f4"))).R.dtype == np.float32


def _note(part, log):
    log.add(part.index[0])
    return part


def test_a_dask_frame_is_read_once(client, tmp_path):
    log = Log(tmp_path / "log")
    frame = dd.from_pandas(TABLE, npartitions=3).map_partitions(_note, log, meta=TABLE[:0])
    rq.summarize(frame, "y", weights="w")
    assert log.reads() == 1
    rq.lstsq(frame[["size", "arrow"]], frame.y).compute()
    assert log.reads() == 1


def merged():
    keys = np.random.default_rng(0).permutation(600)
    left = pandas.DataFrame({"key": np.arange(600), "a": X[:, 0], "b": X[:, 1]})
    right = pandas.DataFrame({"key": keys, "y": X[keys, :2] @ [2, 3]})
    return dd.from_pandas(left, npartitions=6).merge(dd.from_pandas(right, npartitions=5), on="key", broadcast=False)


@pytest.mark.parametrize("shuffle", ["p2p", "disk"])
def test_a_merge_cannot_misalign_a_and_b(shuffle, request):
    if shuffle == "p2p":
        request.getfixturevalue("client")
    with dask.config.set({"dataframe.shuffle.method": shuffle}):
        frame = merged()
        A, b = frame[["a", "b"]], frame.y
        assert_allclose(rq.lstsq(A, b).x, [2, 3])
        assert_allclose(rq.summarize(A, b, weights=frame.key + 1).regress().coef, [2, 3])
        assert_allclose(rq.lstsq(frame[["a", "b", "y"]], "y").x, [2, 3])
        for apart in [(A.persist(), b.persist()), (A.to_dask_array(), b.to_dask_array()), (A, b.to_dask_array())]:
            with pytest.raises(ValueError, match=r"cannot be matched.*frame\[\['a', 'b', 'y'\]\], 'y'"):
                rq.lstsq(*apart)


def test_one_part_that_has_left_a_merge_is_not_matched_with_the_other():
    frame = merged()
    with pytest.raises(ValueError, match=r"cannot be matched.*persist that frame whole"):
        rq.summarize(frame[["a", "b"]].values, frame.y.persist())
    with pytest.warns(UserWarning, match="cannot be matched"):
        rq.lstsq(frame[["a", "b"]].values, frame.y.persist())
    frame = frame.persist()
    assert_allclose(rq.summarize(frame[["a", "b"]].values, frame.y).regress().coef, [2, 3])


def test_frames_with_other_rows():
    A, b = TABLE[["size", "arrow"]], TABLE.y
    expected = np.linalg.lstsq(A.to_numpy(float), b)[0]
    assert_allclose(rq.lstsq(dd.from_pandas(A, npartitions=3), dd.from_pandas(b, npartitions=2)).x, expected)
    frame = dd.from_pandas(TABLE, npartitions=3)
    with pytest.raises(ValueError, match="do not have the same rows"):
        rq.summarize(frame[["size"]][frame.flag], frame.y[~frame.flag])
    with pytest.raises(ValueError, match=r"different indexes.*b.loc\[A.index\]"):
        rq.summarize(A, b[::-1])
    with pytest.warns(UserWarning, match="matched by position"):
        assert_allclose(rq.lstsq(A, b.reset_index(drop=True)).x, expected)


def test_parquet_files_that_do_not_fit_together(tmp_path):
    TABLE.to_parquet(tmp_path / "0.parquet")
    f = rq.qr(tmp_path)
    TABLE[:500].to_parquet(tmp_path / "0.parquet")
    with pytest.raises(RuntimeError, match="replaced or changed"):
        f.R.compute()
    TABLE.drop(columns="w").to_parquet(tmp_path / "1.parquet")
    with pytest.raises(ValueError, match=r"Only one of .* has the columns \['w'\]"):
        rq.qr(tmp_path)
    (tmp_path / "1.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(ValueError, match=r"1\.parquet is not a complete Parquet file"):
        rq.qr(tmp_path)


def test_parquet_on_s3(client, place):
    place.write("table/part.0.parquet", TABLE.to_parquet())
    place.write("table/_temporary/part.1.parquet", TABLE.to_parquet())
    assert_allclose(rq.summarize(place / "table", "y", **place.options).mean, rq.summarize(TABLE, "y").mean)
