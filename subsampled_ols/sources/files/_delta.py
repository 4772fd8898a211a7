"""One version of a Delta table. The deltalake package reads its log, and we read its files."""

import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.dataset as ds

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import FilePath, Named
from subsampled_ols.errors import FileError, MissingFileError
from subsampled_ols.sources._base import Source
from subsampled_ols.sources.arrow._readers import ParquetFile, open_files
from subsampled_ols.sources.arrow._typed import Partition, TypedFiles
from subsampled_ols.sources.files import _urls
from subsampled_ols.sources.files._io import File, Watch
from subsampled_ols.sources.files._remote import DatasetFile, RemoteFolder, folder_at

LOG = "_delta_log"
_CHECKPOINT = re.compile(r"\d{20}\.checkpoint\.parquet")  # one that is whole in a single file


class Snapshot(NamedTuple):
    schema: pa.Schema
    partitions: dict[str, Partition]  # by the file's path in the table
    system: Any  # on which deltalake would find those files


@contextmanager
def _reading(shown: object, keys: object = None) -> Iterator[None]:
    try:
        yield
        return
    except ImportError:
        problem = "reading it needs deltalake. Run: pip install 'subsampled-ols[delta]'"
    except Exception as error:  # its errors share no class
        reason = _urls.without_keys(str(error), "", keys).split(". ")[0].strip().rstrip(".")
        problem = (
            f"deltalake cannot give its files as a dataset: {reason[:300]}. If the log is sound, "
            "read the table with an engine that has all its features, and pass the rows."
        )
    raise FileError(f"{shown} holds a table in the Delta format, and {problem}")


def _snapshot(table: Any) -> Snapshot:
    """deltalake refuses a table whose files need more than a Parquet reader."""
    dataset, names = table.to_pyarrow_dataset(), table.metadata().partition_columns
    partitions: dict[str, Partition] = {}
    for fragment in dataset.get_fragments():
        known = ds.get_partition_keys(fragment.partition_expression)  # statistics are among them
        partitions[fragment.path] = {name: known.get(name) for name in names}
    return Snapshot(dataset.schema, partitions, dataset.filesystem)


def _copy_log(folder: RemoteFolder, target: Path) -> None:
    """From its last checkpoint on. deltalake has other storage_options, and fewer file systems."""
    files = folder.files(LOG)
    first = max((name[:20] for name in files if _CHECKPOINT.fullmatch(name)), default="")

    def copy(name: str) -> None:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).write_bytes(files[name].fetch(0, files[name].size))

    wanted = (name for name in files if name >= first and ".." not in Path(name).parts)
    list(ordered_map(copy, wanted, waiting=True))


def latest(folder: Path | RemoteFolder) -> Snapshot:
    with tempfile.TemporaryDirectory() as copy:
        if isinstance(folder, RemoteFolder):
            _copy_log(folder, Path(copy, LOG))
        with _reading(folder):
            from deltalake import DeltaTable

            return _snapshot(DeltaTable(folder.as_uri() if isinstance(folder, Path) else copy))


def table_at(place: FilePath, options: Named) -> Path | RemoteFolder | None:
    """The folder that a path or a URL names, if it is a Delta table's."""
    if _urls.is_url(place := _urls.local(place)):
        distant = folder_at(place, options)
        return distant if distant and distant.holds(LOG) else None
    folder = Path(place).expanduser()
    return folder.resolve() if os.path.isdir(folder / LOG) else None


def _source(snapshot: Snapshot, paths: list[File]) -> Source:
    watch = Watch(paths)
    files = list(open_files(ParquetFile, paths, watch.distant))
    return TypedFiles(snapshot.schema, files, list(snapshot.partitions.values()), watch)


def from_folder(folder: Path | RemoteFolder) -> Source:
    snapshot = latest(folder)
    return _source(snapshot, _files(folder, snapshot))


def from_table(table: Any) -> Source:
    """The version that a DeltaTable has loaded now, whatever it loads later."""
    with _reading(_urls.shown(table.table_uri), getattr(table, "_storage_options", None)):
        snapshot = _snapshot(table)
    if _urls.is_url(place := _urls.local(table.table_uri)):
        return _source(snapshot, [_Unchanging(snapshot.system, k) for k in snapshot.partitions])
    return _source(snapshot, _files(Path(place), snapshot))


class _Unchanging(DatasetFile):
    def stamp(self) -> object:
        return None  # a table never writes a file twice


def _files(folder: Path | RemoteFolder, snapshot: Snapshot) -> list[File]:
    found: Mapping[str, File]
    if isinstance(folder, Path):
        found = {name: folder / name for name in snapshot.partitions if (folder / name).is_file()}
    else:
        found = folder.files()
    for name in snapshot.partitions:
        if name not in found:
            raise MissingFileError(
                f"The log of the Delta table {folder} names {_urls.shown(name)!r}, which is not in "
                "its folder. If a vacuum removed that file, read a later version of the table."
            )
    return [found[name] for name in snapshot.partitions]
