"""A table is the files that its writer meant, and they give what Arrow or deltalake reads."""

import decimal
import json
import os
import shutil
import sys
import uuid

import dask
import dask.dataframe as dd
import deltalake
import duckdb
import fsspec
import numpy as np
import pandas
import polars
import pyarrow
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from rhqr_dask._cli.main import main
from rhqr_dask._inputs import chunking
from tests.inputs.agreeing import advice, assert_agrees, entries, everywhere, without_warnings
from tests.matrices import normal

X = normal(400, 3)
TABLE = pandas.DataFrame(X, columns=list("abc")).assign(y=X @ [1, 2, 3])
QUARTERS = [TABLE[i : i + 100] for i in range(0, 400, 100)]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 4000)


def _column(kind, values, gaps):
    if kind == "decimal":
        return pyarrow.array([decimal.Decimal(int(value)) / 8 for value in values], pyarrow.decimal128(9, 3), mask=gaps)
    if kind == "list":
        return pyarrow.array([None if gap else [value, -value] for value, gap in zip(values, gaps, strict=True)])
    return pyarrow.array(values > 50 if kind == "?" else values.astype(kind), mask=gaps)


def _by_duckdb(table, path, rows, codec):
    duckdb.connect(config={"threads": 1}).from_arrow(table).write_parquet(str(path), compression=codec)


WRITERS = {
    "Arrow": lambda table, path, rows, codec: pq.write_table(table, path, rows, compression=codec),
    "Arrow, version 2": lambda table, path, rows, codec: pq.write_table(
        table, path, rows, use_dictionary=False, data_page_version="2.0", write_page_checksum=True, store_schema=False
    ),
    "pandas": lambda table, path, rows, codec: (
        table.to_pandas(types_mapper=pandas.ArrowDtype).set_axis(np.arange(len(table)) ** 2).to_parquet(path)
    ),
    "Polars": lambda table, path, rows, codec: polars.from_arrow(table).write_parquet(
        path, compression=codec, row_group_size=rows
    ),
    "DuckDB": _by_duckdb,
}


@settings(max_examples=10)
@given(
    kinds=st.lists(st.sampled_from(["f8", "f4", "i8", "u1", "?", "decimal", "list"]), min_size=1, max_size=4),
    writers=st.lists(st.sampled_from(list(WRITERS)), min_size=1, max_size=3),
    rows=st.integers(20, 200),
    codec=st.sampled_from(["snappy", "zstd", "gzip"]),
    suffix=st.sampled_from([".parquet", ".parquet.gzip", "_0"]),
    seed=st.integers(0, 99),
)
def test_every_way_in_gives_what_arrow_reads(server, shared_client, kinds, writers, rows, codec, suffix, seed):
    rng = np.random.default_rng(seed)
    names = [f"c{j}" for j in range(len(kinds))]
    (folder := server.folder / uuid.uuid4().hex).mkdir()
    paths = [folder / f"{i}{suffix if i else '.parquet'}" for i in range(len(writers))]
    for i, (writer, path) in enumerate(zip(writers, paths, strict=True)):
        columns = [_column(kind, rng.uniform(0, 100, 150), rng.random(150) < 0.05 * (seed % 2)) for kind in kinds]
        table = pyarrow.table(columns, names=names)
        WRITERS[writer](table.select(rng.permutation(len(names)).tolist()) if i else table, path, rows, codec)
    tables = [pq.read_table(path, columns=names).replace_schema_metadata() for path in paths]
    listed = [row for table in tables for row in zip(*table.to_pydict().values(), strict=True)]
    filled = [
        [[None] * 2 if v is None and kind == "list" else v for v, kind in zip(row, kinds, strict=True)]
        for row in listed
    ]
    expected = np.array([np.hstack(row) for row in filled], float)
    sources = [folder, f"{folder}/*", paths, [f"{server.url}/{folder.name}/{path.name}" for path in paths]]
    sources += [pyarrow.concat_tables(table.cast(tables[0].schema) for table in tables)]
    sources += [polars.from_arrow(sources[-1]), sources[-1].to_pandas(types_mapper=pandas.ArrowDtype)]
    firsts = [polars.scan_parquet(paths[0])]
    if not {"list", "decimal"} & set(kinds):
        firsts += [dd.read_parquet(paths[0], columns=names, dtype_backend="pyarrow")]
    for own, rows in [(sources, expected), (firsts, expected[:150])]:
        for found in everywhere(own, shared_client):
            assert_allclose(found, rows, rtol=3e-16)  # Arrow rounds a decimal twice
    assert_agrees(folder, expected, rtol=3e-16)


def write(place, names, parts=QUARTERS):
    for name, part in zip(names, parts, strict=False):
        place.write(name, part.to_parquet(index=False))


def test_parts_with_any_name(place):
    write(place, ["t/000000_0", "t/1.parquet", "t/_k=1/2.parquet.gzip", "t/sub/3"])
    write(place, ["t/_temporary/0/4.parquet", "t/.5.parquet", "t/sub/_6"])
    for name, data in {"README.md": b"# t", "_SUCCESS": b"", "000001_0": b"", "1.parquet.crc": b"1234"}.items():
        place.write(f"t/{name}", data)
    with without_warnings():
        for name in ("t", "t/", "t/**", "t*"):
            assert_array_equal(entries(place / name, **place.options), TABLE)
        assert_array_equal(entries(place / "t/**/*.parquet", **place.options), QUARTERS[1])
        assert_array_equal(entries(place / "t/_temporary/*/*", **place.options), QUARTERS[0])
        assert_array_equal(entries(place / "t/s*/_*", **place.options), QUARTERS[2])
        assert_array_equal(entries(place / "t/sub", **place.options), QUARTERS[3])
        listed = [place / "t/sub", place / "t/1.parquet"]
        assert_array_equal(entries(listed, **place.options), pandas.concat([QUARTERS[3], QUARTERS[1]]))
    place.write("t/7.csv", b"a,b,c,y\n1,2,3,4\n")
    with pytest.warns(UserWarning, match=r"not Parquet, and are left out: .*7\.csv"):
        assert_array_equal(entries(place / "t", **place.options), TABLE)


def test_a_pattern_that_matches_files_takes_those_that_dask_takes(place):
    write(place, ["t/_0.parquet", "t/1.parquet", "t/archive/1.parquet", "t/.2.parquet"])
    expected = pandas.concat([QUARTERS[1], QUARTERS[0]])
    assert_array_equal(rows_of(entries(place / "t/*.parquet", **place.options)), rows_of(expected.to_numpy()))
    with pytest.warns(UserWarning, match=r"folders that it matches too are left out, with .*archive/1\.parquet"):
        assert len(entries(place / "t/*", **place.options)) == 200
    assert len(entries([place / "t/*.parquet", place / "t/archive"], **place.options)) == 300


@pytest.mark.parametrize("name", ["a.parquet.bak", "a.parquet~", "a.parquet.1", "000000_0.tmp", "latest"])
def test_a_copy_of_a_part_adds_no_rows(tmp_path, name):
    TABLE.to_parquet(part := tmp_path / "a.parquet")
    (os.symlink if name == "latest" else shutil.copy)(part, tmp_path / name)
    with pytest.warns(UserWarning, match=f"look like copies .* left out: .*{name}"):
        assert_array_equal(entries(tmp_path), TABLE)
    assert len(entries([part, tmp_path / name])) == 800


@pytest.mark.parametrize("marker", ["t.parquet", "t.parquet/"])
@pytest.mark.parametrize("place", ["s3"], indirect=True)
def test_an_s3_folder_with_markers(place, marker):
    write(place, [f"t.parquet/k={i}/0.parquet" for i in range(4)])
    for key in (marker, marker.replace("t.parquet", "t.parquet/k=1")):
        place.filesystem.call_s3("put_object", Bucket=place.root[5:], Key=key, Body=b"")
    for name in ("t.parquet", "t.parquet/", "t.parquet/k=*", "*.parquet"):
        assert_array_equal(entries(place / name, **place.options), TABLE)


def test_linked_folders(tmp_path):
    for name, part in zip(["t/a", "t/b", "elsewhere", "t/d"], QUARTERS, strict=True):
        (tmp_path / name).mkdir(parents=True)
        part.to_parquet(tmp_path / name / "0.parquet", index=False)
    os.symlink(tmp_path / "elsewhere", tmp_path / "t/c")
    assert_array_equal(pandas.read_parquet(tmp_path / "t"), TABLE)
    for name in ("t", "t/*", "t/**/*.parquet"):
        assert_array_equal(entries(tmp_path / name), TABLE)
    os.symlink(tmp_path / "t", tmp_path / "t/d/circle")
    os.symlink(tmp_path / "t/d", tmp_path / "t/a/latest")
    with pytest.warns(UserWarning, match="latest is a link to .*read only once"):
        assert_array_equal(entries(tmp_path / "t"), TABLE)
    shutil.rmtree(tmp_path / "elsewhere")
    os.remove(tmp_path / "t/a/latest")
    with pytest.warns(UserWarning, match="broken links .* left out: .*t/c"):
        assert len(entries(tmp_path / "t")) == 300


def test_lists_of_paths(tmp_path):
    TABLE[list("abc")].to_parquet(A := tmp_path / "A.parquet")
    TABLE[["y"]].to_parquet(b := tmp_path / "b.parquet")
    assert_allclose(rq.summarize((A, A), [str(b), str(b)]).regress().coef, [[1], [2], [3]])
    assert rq.pca([A, A]).rows == 800
    with pytest.raises(FileNotFoundError, match=r"no Parquet at .*wrong"):
        rq.qr([A, tmp_path / "wrong"])
    with pytest.raises(ValueError, match=r"one Parquet table, but has x\.zarr"):
        rq.qr([A, "x.zarr"])
    found = tmp_path.glob("A.*")
    assert_array_equal(entries(advice(lambda: rq.qr(found), TypeError, r"pass (.*)\.$", W=found)), X)
    fsspec.filesystem("memory").pipe_file(url := f"memory://{A}", A.read_bytes())
    with pytest.raises(ValueError, match="different filesystems"):
        rq.qr([A, url])


def test_metadata_lists_the_parts(place):
    options = {"write_metadata_file": True, "write_index": False, **place.options}
    dd.from_pandas(TABLE * 2, npartitions=4).to_parquet(place / "t", **options)
    dd.from_pandas(TABLE, npartitions=2).to_parquet(place / "t", **options)
    for name in ("t", "t/*.parquet"):
        with pytest.warns(UserWarning, match=r"does not list these parts.*part\.2\.parquet"):
            assert_array_equal(entries(place / name, **place.options), TABLE)
    place.remove("t/part.0.parquet")
    with pytest.raises(FileNotFoundError, match=r"lacks parts that its _metadata lists: .*part\.0\.parquet"):
        rq.qr(place / "t", **place.options)
    place.remove("t/_metadata")
    assert len(entries(place / "t", **place.options)) == 400


def test_metadata_that_does_not_describe_the_parts(tmp_path):
    dd.from_pandas(TABLE, npartitions=2).to_parquet(tmp_path, write_metadata_file=True)
    dd.from_pandas(TABLE, npartitions=4).to_parquet(tmp_path)
    with pytest.warns(UserWarning, match="_metadata is older than the parts"):
        assert_array_equal(entries(tmp_path), TABLE)
    (tmp_path / "data").mkdir()
    TABLE.to_parquet(tmp_path / "data/0.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/run.metadata.json").write_text("{}")
    with without_warnings():
        assert_array_equal(entries(tmp_path / "data"), TABLE)
    (tmp_path / "data/_metadata").write_text("{}")
    with pytest.warns(UserWarning, match="_metadata is not Parquet"):
        assert_array_equal(entries(tmp_path / "data"), TABLE)


def test_an_order_that_pandas_would_not_take(tmp_path):
    for month, part in zip([1, 2, 10, 11], QUARTERS, strict=True):
        for name, columns in {"t": list("abcy"), "A": list("abc"), "b": ["y"]}.items():
            (tmp_path / f"{name}/month={month}").mkdir(parents=True)
            part[columns].to_parquet(tmp_path / f"{name}/month={month}/0.parquet", index=False)
    for A, b in [(tmp_path / "A", TABLE.y.to_numpy()), (X, tmp_path / "b")]:
        with pytest.warns(UserWarning, match=r"A and b are matched by position.*month=2.* is read before .*month=10"):
            assert_allclose(rq.summarize(A, b).regress().coef.ravel(), [1, 2, 3])
    as_pandas = sorted(map(str, tmp_path.glob("A/*/*"))), pandas.read_parquet(tmp_path / "b").y.to_numpy()
    with without_warnings():
        for A, b in [(tmp_path / "t", "y"), (tmp_path / "A", tmp_path / "b"), as_pandas]:
            assert_allclose(rq.summarize(A, b).regress().coef.ravel(), [1, 2, 3])


def test_a_column_that_only_some_files_have_matters_only_if_it_is_used(tmp_path, capsys, shared_client):
    (folder := tmp_path / "t").mkdir()
    TABLE[:200].to_parquet(folder / "0.parquet")
    TABLE[200:].assign(extra=1).to_parquet(folder / "1.parquet")
    assert (
        main(["regress", str(folder), "y", "--columns", "a,b,c", "--scheduler", shared_client.scheduler.address]) == 0
    )
    assert "400 rows, R^2 1," in capsys.readouterr().out
    assert_allclose(rq.summarize(TABLE, "y").regress().predict(folder), TABLE.y)
    mended = advice(lambda: rq.qr(folder), ValueError, r"--columns, or (.*)\.$", dask=dask, path=folder)
    assert_array_equal(entries(mended), TABLE)


def test_a_column_that_is_all_null_in_one_file(tmp_path):
    pq.write_table(pyarrow.table({"e": [None, None], "y": [None, None]}), tmp_path / "0.parquet")
    pq.write_table(pyarrow.table({"e": [[1, 2]], "y": [3]}), tmp_path / "1.parquet")
    assert_array_equal(entries(tmp_path), [[np.nan] * 3, [np.nan] * 3, [1, 2, 3]])


def delta_table(path):
    deltalake.write_deltalake(path, (TABLE * 2).assign(k="old"), partition_by=["k"])
    keys = np.array(["x y", "a%b", "é/1", None])[np.arange(400) % 4]
    deltalake.write_deltalake(path, TABLE.assign(k=keys), partition_by=["k"], mode="overwrite")
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, TABLE[:9].assign(k="x y", n=7), mode="append", schema_mode="merge")
    deltalake.DeltaTable(path).delete("a > 1")
    return deltalake.DeltaTable(path)


def rows_of(table):
    """Sorted, since the files of a Delta table have no order."""
    values = table if isinstance(table, np.ndarray) else pyarrow.table(table.scan()).drop_columns("k").to_pandas()
    return np.asarray(values, float)[np.lexsort(np.asarray(values, float).T)]


def test_a_delta_table_has_the_rows_of_its_last_version(place, tmp_path, client):
    table = delta_table(tmp_path / "own")
    for path in (tmp_path / "own").rglob("*.*"):
        place.write(f"t/{path.relative_to(tmp_path / 'own')}", path.read_bytes())
    assert_array_equal(rows_of(entries(place / "t", **place.options)), rows_of(table))
    assert rq.summarize(place / "t", "y", missing="drop", **place.options).rows == (TABLE.a[:9] <= 1).sum()
    assert_array_equal(rows_of(entries(place / "t/*/*.parquet", **place.options)), rows_of(table))
    assert len(entries(place / "t/k=a%25b", **place.options)) == (TABLE.a[1::4] <= 1).sum()


def test_a_delta_table_as_an_object_and_with_b_from_elsewhere(tmp_path):
    table = delta_table(tmp_path / "with space")
    assert_array_equal(rows_of(entries(table)), rows_of(table))
    with pytest.warns(UserWarning, match="no fixed order"):
        rq.lstsq(table, np.ones(len(rows_of(table))))
    table.load_as_version(0)
    assert_array_equal(entries(table), TABLE * 2)


def test_a_link_to_a_partition_and_an_empty_delta_table(tmp_path):
    for scale in (2, 1):
        deltalake.write_deltalake(tmp_path / "t", (TABLE * scale).assign(k=1), partition_by=["k"], mode="overwrite")
    os.symlink(tmp_path / "t/k=1", tmp_path / "current")
    assert_array_equal(entries(tmp_path / "current"), TABLE)
    deltalake.DeltaTable(tmp_path / "t").delete()
    with pytest.raises(ValueError, match=r"Version 2 of the Delta table .* has no rows"):
        rq.qr(tmp_path / "t")


@pytest.mark.parametrize("lists", [False, True])
@pytest.mark.parametrize("kind", ["Delta", "large Delta", "Spark", "unfinished Spark"])
def test_the_advice_to_leave_out_text_keeps_to_the_parts_of_the_table(tmp_path, kind, lists):
    table = TABLE.assign(id="x", k=np.arange(400) % (12 if kind == "large Delta" else 2))
    table = table.assign(y=[[value] for value in table.y]) if lists else table
    for own in (table[:50], table) if "Delta" in kind else ():
        deltalake.write_deltalake(tmp_path, own, partition_by=["k"], mode="overwrite")
    if "Spark" in kind:
        table.to_parquet(tmp_path, partition_cols=["k"], index=False)
        (tmp_path / "k=0/.part.parquet.crc").write_text("1234")
    if "unfinished" in kind:
        shutil.copytree(tmp_path / "k=0", tmp_path / "_temporary")
    names = {"dask": dask, "deltalake": deltalake, "polars": polars}
    mended = advice(lambda: rq.qr(tmp_path), TypeError, r"them out: (.*)\.$", **names)
    assert_array_equal(rows_of(entries(mended)), rows_of(TABLE.to_numpy()))


def _with_deletion_vector(path):
    """deltalake writes none. This one is a roaring bitmap in Z85, and deletes the rows 3, 4, 7, 11, 18 and 29."""
    deltalake.write_deltalake(path, TABLE, configuration={"delta.enableDeletionVectors": "true"})
    assert_array_equal(entries(path), TABLE)
    lines = (path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    add = next(action["add"] for action in map(json.loads, lines) if "add" in action)
    words = [1681511377, 1, 0, 0, 12346, 1, 5 << 16, 16, 3 | 4 << 16, 7 | 11 << 16, 18 | 29 << 16]
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    swapped = np.array(words, "<u4").view(">u4").tolist()
    text = "".join(digits[word // 85**power % 85] for word in swapped for power in range(4, -1, -1))
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": 44, "cardinality": 6}
    actions = [{"remove": {"path": add["path"], "dataChange": True}}, {"add": add | {"deletionVector": vector}}]
    (path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    return TABLE.drop([3, 4, 7, 11, 18, 29])


def _with_other_names(path):
    deltalake.write_deltalake(path, TABLE, configuration={"delta.columnMapping.mode": "name"})
    return TABLE


@pytest.mark.parametrize("make", [_with_deletion_vector, _with_other_names])
def test_a_delta_table_that_is_more_than_its_files(tmp_path, make):
    expected = make(path := tmp_path / "t")
    names = {"deltalake": deltalake, "pyarrow": pyarrow, "path": path, "new_path": tmp_path / "new"}
    advice(lambda: rq.qr(path), ValueError, r"plain files: .* Copy its rows with (.*), and pass", **names)
    assert_array_equal(entries(tmp_path / "new"), expected)


def test_a_delta_table_needs_its_library(tmp_path, monkeypatch):
    deltalake.write_deltalake(tmp_path, TABLE)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ImportError, match="extra 'delta'"):
        rq.qr(tmp_path)


@pytest.mark.parametrize(("mark", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x.properties", "Hudi")])
def test_other_tables_with_versions_are_refused(place, mark, kind):
    write(place, ["t/data/k=1/0.parquet"])
    place.write(f"t/{mark}", b"{}")
    for name in ("t", "t/data", "t/data/k=1", "t/data/*/*.parquet"):
        with pytest.raises(ValueError, match=f"is an? {kind} table"):
            rq.qr(place / name, **place.options)


@pytest.mark.parametrize("way", ["place", "HTTP"])
def test_a_file_that_is_replaced_by_one_of_the_same_size(place, server, way):
    def written(table):
        data = table.to_parquet(compression=None, use_dictionary=False, write_statistics=False)
        place.write("t.parquet", data)
        (server.folder / "t.parquet").write_bytes(data)
        return len(data)

    size = written(TABLE)
    f = rq.qr(place / "t.parquet", **place.options) if way == "place" else rq.qr(f"{server.url}/t.parquet")
    f.R.compute()
    assert written(TABLE * 2) == size
    with pytest.raises(RuntimeError, match="replaced or changed"):
        f.R.compute()


def test_page_checksums_are_verified(tmp_path):
    TABLE.to_parquet(path := tmp_path / "t.parquet", compression=None, write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(X[7, 1].tobytes(), np.float64(3).tobytes()))
    with pytest.raises(ValueError, match=r"t\.parquet is damaged \(.*(checksum|CRC)"):
        rq.summarize(path)
