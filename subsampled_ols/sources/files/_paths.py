"""From a path, folder, glob or list to the files meant."""

import fnmatch
import glob
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path, PurePath, PurePosixPath
from typing import TypeVar

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.types import FilePath, Named
from subsampled_ols.errors import DataWarning, FileError, MissingFileError, OptionError
from subsampled_ols.sources.files import _logs, _urls
from subsampled_ols.sources.files._io import File, first_bytes, naming, split_pattern, suffix
from subsampled_ols.sources.files._remote import Listing, listed
from subsampled_ols.sources.formats._known import SUFFIXES

_FORMATS = {
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".feather", ".arrow", ".arrows", ".ipc"], "feather"),
    **dict.fromkeys([".csv", ".tsv"], "csv"),
}
_MAGIC = {b"PAR1": "parquet", **dict.fromkeys([b"ARROW1", b"FEA1\0", b"\xff" * 4], "feather")}
_NOTES = (".md", ".json", ".yaml", ".yml", ".html", ".pdf", ".log", ".crc", ".py", ".r")
F = TypeVar("F", bound=File)


def file_format(path: File) -> str | None:
    """The format that a file's name or first bytes declare."""
    if (known := _FORMATS.get(suffix(path))) is not None:
        return known
    start = first_bytes(path)
    return next((form for magic, form in _MAGIC.items() if start.startswith(magic)), None)


def _natural(path: PurePath) -> list[str | int]:
    """A key under which part-10 follows part-9."""
    return [int(run) if run.isdecimal() else run for run in re.split(r"(\d+)", path.as_posix())]


def _is_lock(name: str) -> bool:
    """Excel keeps one beside a workbook while that is open."""
    return name.startswith("~$")


def _hidden(name: str) -> bool:
    return (name[0] in "._" and "=" not in name) or _is_lock(name)


def _folders(top: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """A folder and those below it. A link back to one on the way here is not followed."""
    real = top.resolve()
    if any(seen.is_relative_to(real) for seen in above):
        return
    yield top
    with naming(top), os.scandir(top) as entries:
        names = [entry.name for entry in entries if not _hidden(entry.name) and entry.is_dir()]
    for name in names:
        yield from _folders(top / name, above | {real})


def _once(files: Iterable[Path]) -> list[Path]:
    """Each file by one route, where a link such as ``latest`` leads to a folder already read."""
    files = list(files)
    folders = sorted({file.parent for file in files}, key=lambda f: (_links(f), _natural(f)))
    routes = {folder.resolve(): folder for folder in reversed(folders)}
    chosen = set(routes.values())
    return [file for file in files if file.parent in chosen]


def _links(folder: Path) -> int:
    return sum(above.is_symlink() for above in (folder, *folder.parents))


def _in_folders(folders: Iterable[Path]) -> list[Path]:
    paths = (path for folder in folders for path in folder.iterdir())
    return sorted((path for path in paths if not _hidden(path.name)), key=_natural)


def _glob(pattern: Path) -> Iterator[Path]:
    """Like ``glob``, whose ``**`` would follow links round in circles."""
    parts = pattern.parts
    if "**" not in parts:
        yield from map(Path, glob.glob(str(pattern)))
        return
    cut = parts.index("**")
    rest = parts[cut + 1 :]
    for top in _glob(Path(*parts[:cut])):
        for folder in _folders(top) if top.is_dir() else ():
            yield from () if rest else [folder]
            yield from _glob(Path(glob.escape(str(folder)), *(rest or "*")))


def _matches(pattern: Path) -> list[Path]:
    """A wildcard passes over what a folder's reader would, unless it begins with '_' itself."""
    root, rest = split_pattern(pattern, os.path.exists)
    pattern = Path(glob.escape(str(root)), *rest)
    asked = [part for part in pattern.parts if part[0] in "._~"]

    def wanted(name: str) -> bool:
        return not _hidden(name) or any(fnmatch.fnmatch(name, part) for part in asked)

    return sorted((path for path in _glob(pattern) if all(map(wanted, path.parts))), key=_natural)


def _size(file: File) -> int:
    return file.stat().st_size if isinstance(file, Path) else getattr(file, "size", 1)


def _parquet(files: Iterable[File]) -> list[File]:
    return [file for file in files if _FORMATS.get(suffix(file)) == "parquet"]


def _find_remote(listing: Listing, alone: bool) -> dict[File, PurePath]:
    """The files, each with the part of its path that may name partitions."""
    shown, found, root, pattern = listing
    paths = {found[name]: PurePosixPath(name) for name in found}
    paths = dict(sorted(paths.items(), key=lambda pair: _natural(pair[1])))
    below = {file: path.relative_to(root or path) for file, path in paths.items()}
    files: list[File] = [k for k in paths if k.size and not any(map(_hidden, below[k].parts))]
    if root is not None:
        _logs.refuse_listed(root, below.values())
        _logs.refuse_found(_parquet(files))
    if not files:
        raise MissingFileError(f"No file with any content matches {shown!r}. Check the path.")
    kept = set(_of_one_table(shown, files, set(files) if root is None or pattern else ()))
    tails = below if alone and not pattern else paths
    return {file: tail for file, tail in tails.items() if file in kept}


class Search:
    """The rules by which patterns and folders lead to files on this machine."""

    def matches(self, pattern: Path) -> list[Path]:
        return _matches(pattern)

    def folders(self, top: Path) -> Iterable[Path]:
        return _folders(top)

    def vetted(self, files: list[Path]) -> list[Path]:
        files = _once(files)
        _logs.refuse_found(files)
        return files

    def vet_named(self, files: list[File]) -> None:
        _logs.refuse_named(_parquet(files))


class LegacySearch(Search):
    """Release 0.1.0's, which matched hidden names, entered no linked folder and knew of no log."""

    def matches(self, pattern: Path) -> list[Path]:
        return sorted(map(Path, glob.glob(str(pattern), recursive=True)), key=_natural)

    def folders(self, top: Path) -> Iterable[Path]:
        yield top
        with naming(top):
            below = [k for k in top.iterdir() if k.is_dir() and not k.is_symlink()]
        for folder in below:
            yield from () if _hidden(folder.name) else self.folders(folder)

    def vetted(self, files: list[Path]) -> list[Path]:
        return files

    def vet_named(self, files: list[File]) -> None:
        pass


def _find(place: str | os.PathLike[str], search: Search) -> list[Path]:
    path = Path(place).expanduser()
    if path.exists() and not path.is_dir():
        return [path]
    matched = [path] if path.is_dir() else search.matches(path)
    if not matched:
        raise MissingFileError(
            f"No file matches {_urls.shown(os.fspath(place))!r} (from {Path.cwd()}). Check the "
            "path." + (" The formula comes first, then the data." if "~" in path.name[1:] else "")
        )
    # A recursive pattern matches a folder and its files too; read each once.
    found = (k for m in matched for k in (_in_folders(search.folders(m)) if m.is_dir() else [m]))
    files = []
    for file in dict.fromkeys(found):
        if file.is_file():
            files.append(file)
        elif not file.exists():
            warn(f"{file} is a link that leads nowhere, so it was not read.", DataWarning)
    return _of_one_table(path, search.vetted(files), set(matched))


def _of_one_table(path: object, files: list[F], matched: Collection[F]) -> list[F]:
    skipped = _strays(files, matched)
    if len(skipped) == len(files):
        raise MissingFileError(
            f"{path} holds no file of a known format. Name the files, or give a pattern "
            "such as 'folder/*.txt'."
        )
    if names := [file.name for file in files if file in skipped and _size(file)]:
        warn(
            f"Files of no known format in {path} were not read: {listing(names)}. Give a pattern "
            "or a list to choose.",
            DataWarning,
        )
    return [file for file in files if file not in skipped]


def _strays(files: Sequence[File], matched: Collection[File]) -> set[File]:
    """Files of no known format, except those that a pattern matched and that could be CSV."""
    forms = {file: file_format(file) for file in files}
    known = set(forms.values()) - {None}
    if not known and (others := {file for file in files if suffix(file) in SUFFIXES}):
        return set(files) - others  # other programs' files count only where there are none of ours
    return {
        file
        for file, form in forms.items()
        if form is None
        and (file not in matched or known - {"csv"} or (known and suffix(file) in _NOTES))
    }


def expand(
    places: Sequence[FilePath], storage_options: Named, search: Search
) -> tuple[list[File], list[PurePath]]:
    """The files, and for each the part of its path in which hive partitions are looked for."""
    files: list[File] = []
    tails: list[PurePath] = []
    named: list[File] = []
    if storage_options and not any(map(_urls.is_url, places)):
        raise OptionError("storage_options is for URLs such as 's3://bucket/lake/'. Leave it out.")
    for place in map(_urls.local, places):
        if _urls.is_url(place):
            found = _find_remote(remote := listed(place, storage_options), len(places) == 1)
            named += found if remote.root is None else ()
            files, tails = [*files, *found], [*tails, *found.values()]
            continue
        folder = Path(place).expanduser()
        only = len(places) == 1 and folder.is_dir()
        for file in _find(place, search):
            if not file.is_file():
                raise FileError(f"{file} is a pipe or a device. Save its content to a file first.")
            # Writers leave an empty file for a part with no rows, and glob.glob finds Excel's lock.
            if file.stat().st_size and not (len(places) > 1 and _is_lock(file.name)):
                files.append(file.absolute())
                tails.append(file.relative_to(folder) if only else file)
                named += [file] if file == folder else []
    search.vet_named(named)
    if not files:
        raise FileError(f"{listing(map(os.fspath, places))} is empty. Check what wrote it.")
    folder_of = cache(os.path.realpath)  # a lake has many files to a folder

    def real(file: File) -> tuple[str, ...]:
        """The name to show, and whatever else tells the file from others."""
        if not isinstance(file, Path):
            return getattr(file, "identity", (str(file),))
        if file.is_symlink():
            return (os.path.realpath(file),)
        return (os.path.join(folder_of(file.parent), file.name),)

    counts = Counter(map(real, files))
    if repeated := [file[0] for file, count in counts.items() if count > 1]:
        warn(
            f"{listing(repeated)} is named more than once, or linked, so its rows count twice.",
            DataWarning,
        )
    return files, tails


def order_caveat(paths: Sequence[File]) -> str:
    """What to know of the rows' positions, if pandas would take these files in another order."""
    for first, second in itertools.pairwise(str(path).replace(os.sep, "/") for path in paths):
        if first > second:
            return (
                f"The rows are numbered with {first} before {second}. pd.read_parquet and sorted() "
                "take those files in the other order, so their row labels differ. Take the "
                "measurements from plan.rows, or match them by a key= column."
            )
    return ""
