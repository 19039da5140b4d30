"""The files of a Delta table, as the deltalake library finds them in its log."""

import json
import os
import re
import tempfile
import urllib.parse
from typing import TYPE_CHECKING, NamedTuple

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..base import DamagedError
from ..retry import in_threads, retried

if TYPE_CHECKING:
    import deltalake
    import pyarrow

# With these features the rows are still those of the files, as long as none has a deletion vector or other names.
_PLAIN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType", "variantType-preview"),
}


class Snapshot(NamedTuple):
    folder: str
    version: int
    paths: list[str]
    schema: "pyarrow.Schema"  # without the columns that name its partitions
    partitions: dict[str, dict[str, object]]  # the value of each of those, by the path of a file


def url_of(table: "deltalake.DeltaTable") -> str:
    url = table.table_uri.rstrip("/")
    return urllib.parse.unquote(url.removeprefix("file://")) if url.startswith("file://") else url


def snapshot_at(filesystem: fsspec.AbstractFileSystem, folder: str) -> Snapshot:
    """A remote log is copied to a local folder, since deltalake knows neither fsspec's filesystems nor its options."""
    deltalake = require("deltalake", "delta")
    local = type(filesystem) is LocalFileSystem
    with tempfile.TemporaryDirectory(prefix="rhqr-") as copy:
        if not local:
            _copy_log(filesystem, f"{folder}/_delta_log", f"{copy}/_delta_log")
        try:
            return snapshot_of(deltalake.DeltaTable(folder if local else copy), folder)
        except deltalake.exceptions.DeltaError as error:
            reason = str(error).replace(copy, folder)
            raise DamagedError(
                f"deltalake cannot read the log of {folder} ({reason}). Mend it, or try a newer deltalake."
            ) from None


def _copy_log(filesystem: fsspec.AbstractFileSystem, log: str, target: str) -> None:
    """The log from its last checkpoint on."""
    names = [name[len(log) + 1 :] for name in retried(filesystem.find, log) if name.startswith(f"{log}/")]
    first = 0
    if "_last_checkpoint" in names:
        first = json.loads(retried(filesystem.cat_file, f"{log}/_last_checkpoint"))["version"]

    def fetch(name: str) -> None:
        os.makedirs(os.path.dirname(path := os.path.join(target, name)), exist_ok=True)
        with open(path, "wb") as file:
            file.write(retried(filesystem.cat_file, f"{log}/{name}"))

    commits = [name for name in names if re.fullmatch(r"\d{20}\.[\w.-]+", name) and int(name[:20]) >= first]
    in_threads(fetch, commits + [name for name in names if re.fullmatch(r"_last_checkpoint|_sidecars/\w[\w.-]*", name)])


def snapshot_of(table: "deltalake.DeltaTable", folder: str) -> Snapshot:
    """The files of the version that `table` has loaded, as paths under `folder`."""
    arrow = require("pyarrow", "delta")
    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _PLAIN_FEATURES):
        raise _not_plain(folder, f"it needs the features {unknown}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise _not_plain(folder, "its columns have other names in its files")
    actions = arrow.table(table.get_add_actions())
    if "deletionVectors" in features and actions["deletion_vector"].null_count < len(actions):
        raise _not_plain(folder, "its files hold rows that deletion vectors take out")
    names = [urllib.parse.unquote(name) for name in actions["path"].to_pylist()]
    if any(re.match(r"/|\w+:/", name) for name in names):
        raise _not_plain(folder, "its files lie in another table")
    partitions = table.metadata().partition_columns
    schema = arrow.schema(field for field in arrow.schema(table.schema().to_arrow()) if field.name not in partitions)
    paths = [f"{folder}/{name}" for name in names]
    values = actions["partition"].to_pylist() if partitions and paths else []
    by_column = {name: {path: own[name] for path, own in zip(paths, values, strict=True)} for name in partitions}
    return Snapshot(folder, table.version(), paths, schema, by_column)


def _not_plain(folder: str, reason: str) -> ValueError:
    return ValueError(
        f"The Delta table {folder} cannot be read as plain files: {reason}. Copy its rows with "
        "pyarrow.dataset.write_dataset(pyarrow.RecordBatchReader.from_stream(deltalake.DeltaTable(path).scan()), "
        "new_path, format='parquet'), and pass the new path."
    )
