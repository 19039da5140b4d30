"""Levels are read from every kind of table as its own library reads them."""

import datetime
import decimal

import dask.dataframe as dd
import deltalake
import numpy as np
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rhqr_dask as rq
from tests.matrices import normal

CODES = np.random.default_rng(0).integers(3, size=600)
NUMBERS = pandas.DataFrame(normal(600, 2), columns=["x", "y"])


def written(table, path, **options):
    table.to_parquet(path, **options)
    return path


def in_files(table, path):
    dd.from_pandas(table, 5).to_parquet(path)
    return path


def in_delta(table, path, **options):
    deltalake.write_deltalake(path, table, **options)
    return path


SOURCES = {
    "pandas": lambda table, path: table,
    "Dask": lambda table, path: dd.from_pandas(table, 5),
    "Arrow": lambda table, path: pyarrow.concat_tables(map(pyarrow.table(table).slice, (0, 77), (77, None))),
    "Polars": lambda table, path: polars.from_pandas(table),
    "lazy Polars": lambda table, path: polars.scan_parquet(written(table, path)),
    "Parquet": lambda table, path: written(table, path, row_group_size=70),
    "files": in_files,
}

DAYS = ["2020-01-02", "2020-01-10", "2021-03-01"]

# The values in their order, their dtype, and their names.
LEVELS = {
    "text": (["", "Zürich", "a"], "string", ["", "Zürich", "a"]),
    "objects": (["10", "9", "x"], object, ["10", "9", "x"]),
    "integers": ([-3, 9, 10], "Int16", ["-3", "9", "10"]),
    "large integers": ([2**60, 2**60 + 1, 2**60 + 2], "Int64", [str(2**60 + j) for j in range(3)]),
    "floats": ([0.1, 2.0, 10.5], "float32", ["0.1", "2", "10.5"]),
    "bools": ([False, True, True], "boolean", ["False", "True"]),
    "categories": (["a", "b", "c"], "category", ["a", "b", "c"]),
    "times": (pandas.to_datetime(DAYS), "datetime64[us]", DAYS),
    "times with a zone": (pandas.to_datetime(DAYS, utc=True), "datetime64[us, UTC]", DAYS),
    "dates": (list(map(datetime.date.fromisoformat, DAYS)), pandas.ArrowDtype(pyarrow.date32()), DAYS),
    "durations": (pandas.to_timedelta([1, 2, 10], "s"), "timedelta64[us]", ["1", "2", "10"]),
    "decimals": (
        list(map(decimal.Decimal, ["0.10", "2.00", "10.50"])),
        pandas.ArrowDtype(pyarrow.decimal128(9, 2)),
        ["0.1", "2", "10.5"],
    ),
}


def assert_same_groups(s, table, names):
    """With one coefficient for each level, those are the means of pandas."""
    fit = s.regress(intercept=False, columns="level")
    assert fit.columns == [f"level[{name}]" for name in names] and fit.dropped == table.level.isna().sum()
    assert_allclose(fit.coef, table.groupby("level", observed=True).y.mean())
    return fit


@pytest.mark.grid
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", LEVELS)
def test_every_type_from_every_table(kind, source, gaps, tmp_path):
    values, dtype, names = LEVELS[kind]
    level = pandas.Series(values, dtype=dtype)[CODES].reset_index(drop=True)
    table = NUMBERS.assign(level=level.mask(gaps & ((level.index % 7 == 0) | (level.index >= 480))))
    given = SOURCES[source](table, tmp_path / "t.parquet")
    fit = assert_same_groups(rq.summarize(given, "y", categorical="level", missing="drop"), table, names)
    expected = table.groupby("level", observed=True).y.transform("mean")
    for X in (given, table):
        assert_allclose(fit.predict(X).compute(), expected)


@pytest.mark.parametrize("source", [name for name in SOURCES if "Polars" not in name] + ["Enum"])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_declared_order_is_kept(source, ordered, tmp_path):
    order = ["low", "medium", "high"]
    table = NUMBERS.assign(level=pandas.Categorical.from_codes(np.sort(CODES)[::-1], order, ordered))
    if source == "Enum":
        given = polars.from_pandas(table.astype({"level": str})).cast({"level": polars.Enum(order)})
    else:
        given = SOURCES[source](table, tmp_path / "t.parquet")
    assert_same_groups(rq.summarize(given, "y", categorical="level"), table, order)


def test_bins_keep_their_order():
    table = NUMBERS.assign(level=pandas.cut(np.array([7, 20, 99])[CODES], [5, 10, 50, 200]))
    for own in (table, dd.from_pandas(table, 3)):
        assert_same_groups(rq.summarize(own, "y", categorical="level"), table, ["(5, 10]", "(10, 50]", "(50, 200]"])
    with pytest.raises(TypeError, match=r"interval.*column of text"):
        rq.summarize(pyarrow.table(table), "y", categorical="level")


@pytest.mark.parametrize("source", ["pandas", "Dask", "Arrow", "Parquet"])
def test_periods(source, tmp_path):
    table = NUMBERS.assign(level=pandas.PeriodIndex(["2020-01", None, "2020-11"], freq="M")[CODES])
    s = rq.summarize(SOURCES[source](table, tmp_path / "t.parquet"), "y", categorical="level", missing="drop")
    assert_same_groups(s, table, ["2020-01", "2020-11"])


def test_categories_that_only_follow_the_rows_are_sorted():
    table = NUMBERS.assign(level=np.array(["c", "a", "b"])[np.sort(CODES)])
    arrow = pyarrow.table({"y": table.y, "level": pyarrow.array(table.level).dictionary_encode()})
    for own in (arrow, dd.from_pandas(table, 4).astype({"level": "category"}), polars.from_arrow(arrow)):
        assert_same_groups(rq.summarize(own, "y", categorical="level"), table, "abc")


@given(st.lists(st.text(st.characters(codec="utf-8"), max_size=20), min_size=1, max_size=9, unique=True), st.booleans())
def test_any_texts_stay_apart(texts, arrow):
    texts = sorted({*texts, "1", "01", "-1", "+1", "1.0", "-0", "0", "a", "a\0"})
    table = pandas.DataFrame({"level": pandas.Series(2 * texts, dtype=object), "y": 2 * list(range(len(texts)))})
    fit = rq.summarize(pyarrow.table(table) if arrow else table, "y", categorical="level").regress(intercept=False)
    assert fit.columns == [f"level[{text}]" for text in texts]
    assert_allclose(fit.coef, np.arange(len(texts)), atol=1e-12)


def test_a_level_is_the_same_as_an_integer_a_float_or_a_text():
    table = NUMBERS.assign(level=CODES + 2020)
    parts = (table[j::3].astype({"level": dtype}) for j, dtype in enumerate([int, float, str]))
    assert_same_groups(sum(rq.summarize(part, "y", categorical="level") for part in parts), table, [2020, 2021, 2022])


@pytest.mark.parametrize(
    "write",
    [
        lambda *args: written(*args, partition_cols=["other", "level"]),
        lambda *args: in_delta(*args, partition_by=["other", "level"]),
    ],
    ids=["folders", "Delta"],
)
@pytest.mark.parametrize("values", [[2, 10, 11], ["a b/c=d", "b%20", "é"], ["a", "b", None]])
def test_partition_folders(write, values, tmp_path):
    table = NUMBERS.assign(level=[values[j] for j in CODES], other=np.arange(600) % 2)
    s = rq.summarize(write(table, tmp_path / "t"), "y", categorical="level", missing="drop")
    fit = assert_same_groups(s, table, [value for value in values if value is not None])
    assert_allclose(np.sort(fit.predict(tmp_path / "t").compute()), np.sort(fit.predict(table).compute()))


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (["01", "1", "2A"], ["01", "1", "2A"]),
        (["10", "9", "x"], ["10", "9", "x"]),
        (["1.1", "1.10", "nan"], ["1.1", "1.10", "nan"]),
        ([0.5, 2.0, 10.0], ["0.5", "2", "10"]),
        ([False, True, True], ["False", "True"]),
        (pandas.to_datetime(DAYS), DAYS),
    ],
)
def test_folders_have_the_levels_of_the_frame_that_was_written_whichever_are_read(values, names, tmp_path):
    table = NUMBERS.assign(level=pandas.Series(values)[CODES].to_numpy())
    first = written(table[CODES < 2], tmp_path / "first", partition_cols=["level"])
    later = written(table[CODES == 2], tmp_path / "later", partition_cols=["level"])
    s = rq.summarize(first, "y", categorical="level")
    for own in (
        s.update(later, "y"),
        s.update(table[CODES == 2], "y"),
        rq.summarize([first, later], "y", categorical="level"),
    ):
        fit = assert_same_groups(own, table, names)
        assert_allclose(fit.robust([first, later]).stderr, fit.robust(table).stderr)


def test_levels_that_look_alike_in_two_summaries_warn(tmp_path):
    path = written(NUMBERS.assign(month=np.array(["01", "02", "10"])[CODES]), tmp_path / "t", partition_cols=["month"])
    with pytest.warns(UserWarning, match="'month' has the level '01' in one summary and '1' in the other"):
        rq.summarize(path, "y", categorical="month").update(pandas.read_parquet(path), "y")


def test_a_file_outside_the_folders_is_refused(tmp_path):
    written(NUMBERS.assign(level=CODES), tmp_path / "t", partition_cols=["level"])
    written(NUMBERS, tmp_path / "t/more.parquet")
    with pytest.raises(ValueError, match=r"more\.parquet lies in no folder level="):
        rq.summarize(tmp_path / "t", "y", categorical="level")


@pytest.mark.parametrize("rows", [500, 40_000])
def test_parquet_is_fetched_once_on_a_cluster(client, server, small_limits, rows, tmp_path):
    table = pandas.DataFrame(normal(40_000, 4), columns=list("abcy"))
    table["level"] = np.char.add("a long name of level ", np.resize(CODES, 40_000).astype(str))
    path = written(table, tmp_path / "t.parquet", row_group_size=rows, use_dictionary=False, compression=None)
    s = rq.summarize(f"{server.url}/t.parquet", "y", categorical="level")
    assert_same_groups(s, table, sorted(set(table.level)))
    assert server.sent.total() < 1.2 * path.stat().st_size
