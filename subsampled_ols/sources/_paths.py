"""From a path, folder, glob or list to the files meant, and a watch on them."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from subsampled_ols._messages import listing, warn
from subsampled_ols.errors import DataWarning, FileError, MissingFileError
from subsampled_ols.sources._arrow import naming

_FORMATS = {
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".feather", ".arrow", ".ipc"], "feather"),
    **dict.fromkeys([".csv", ".tsv"], "csv"),
}
_MAGIC = {b"PAR1": "parquet", b"ARRO": "feather"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def file_format(path: Path) -> str | None:
    """The format that a file's name or first bytes declare."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    if (known := _FORMATS.get(Path(name).suffix)) is not None:
        return known
    with naming(path), path.open("rb") as file:
        return _MAGIC.get(file.read(4))


def _natural(path: Path) -> list[str | int]:
    """A key under which part-10 follows part-9."""
    return [int(run) if run.isdecimal() else run for run in re.split(r"(\d+)", str(path))]


def _in_folder(folder: Path) -> list[Path]:
    found = [
        path
        for path in folder.rglob("*")
        if path.is_file()
        and not any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)
    ]
    skipped = [path for path in found if file_format(path) is None]
    if len(skipped) == len(found):
        raise MissingFileError(
            f"The folder {folder} holds no Parquet, Feather or CSV file. Name the files, or give "
            "a pattern such as 'folder/*.txt'."
        )
    if skipped:
        warn(
            f"Files of no known format in {folder} were not read: "
            f"{listing(path.name for path in skipped)}. Give a pattern or a list to choose.",
            DataWarning,
        )
    return sorted(set(found) - set(skipped), key=_natural)


def expand(places: Sequence[str | os.PathLike[str]]) -> tuple[list[Path], list[Path]]:
    """The files, and for each the part of its path in which hive partitions are looked for."""
    files: list[Path] = []
    tails: list[Path] = []
    for place in places:
        path = Path(place).expanduser()
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))
        matched = sorted(matches, key=_natural)
        if not matched:
            raise MissingFileError(
                f"No file matches {os.fspath(place)!r} (from {Path.cwd()}). Check the path; only "
                "local files are read."
                + (" The formula comes first, then the data." if "~" in path.name[1:] else "")
            )
        # A recursive pattern matches a folder and its files too; read each once.
        found = [file for m in matched for file in (_in_folder(m) if m.is_dir() else [m])]
        for file in dict.fromkeys(found):
            if not file.is_file():
                raise FileError(f"{file} is a pipe or a device. Save its content to a file first.")
            files.append(file.absolute())
            tails.append(file.relative_to(path) if path.is_dir() and len(places) == 1 else file)
    if repeated := [str(file) for file, count in Counter(files).items() if count > 1]:
        warn(f"{listing(repeated)} is named more than once, so its rows count twice.", DataWarning)
    return files, tails


def hive_columns(paths: Sequence[Path]) -> dict[str, pa.Array]:
    """For each ``key=value`` folder name, its value for every file."""
    pairs = [[part.partition("=") for part in path.parts[:-1]] for path in paths]
    keys = [{unquote(k): unquote(v) for k, equals, v in found if equals} for found in pairs]
    columns = {}
    for name in dict.fromkeys(name for found in keys for name in found):
        texts = [found.get(name, _HIVE_NULL) for found in keys]
        array = pa.array([None if text == _HIVE_NULL else text for text in texts], pa.string())
        for kind in (pa.int64(), pa.float64(), pa.bool_()):
            with suppress(pa.ArrowInvalid):
                if len((typed := array.cast(kind)).unique()) == len(array.unique()):  # 1.1, 1.10
                    array = typed
                    break
        columns[name] = array
    return columns


class Watch:
    """Notices when a file is rewritten, replaced or removed."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: self._stamp(path) for path in paths}

    @staticmethod
    def _stamp(path: Path) -> tuple[int, int, int] | None:
        try:
            status = path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def check(self, *paths: Path) -> None:
        for path in paths or self._stamps:
            if self._stamp(path) != self._stamps[path]:
                raise FileError(
                    f"{path} changed after it was first read, so the passes over it would not "
                    "agree. Build the model again once nothing is writing to it."
                )
