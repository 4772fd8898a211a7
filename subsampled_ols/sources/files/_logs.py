"""Tables whose log says which of their files count. They must not be read as plain folders."""

import glob
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePath

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols.errors import FileError
from subsampled_ols.sources.files import _delta
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.files._remote import RemoteFile, RemoteFolder

Folder = Path | RemoteFolder
# What marks the folder of such a table, and how to read the table.
_TABLES = {
    "Delta": (_delta.LOG, "deltalake.DeltaTable(path), or that folder's path alone"),
    "Iceberg": ("metadata/*.metadata.json*", "polars.scan_iceberg(table)"),
    "Hudi": (".hoodie", "pyarrow.dataset.dataset(files), with the files of its latest snapshot"),
}


class LoggedTableError(FileError):
    """Files were looked for in such a table."""


def _refusal(folder: object, form: str) -> FileError:
    return LoggedTableError(
        f"{folder} holds a table in the {form} format, where files may have been superseded and "
        f"only the log says which. Pass it as a dataset: {_TABLES[form][1]}."
    )


def _form(folder: Folder) -> str | None:
    for form, (marker, _) in _TABLES.items():
        if glob.glob(marker, root_dir=folder) if isinstance(folder, Path) else folder.holds(marker):
            return form
    return None


def _tables_above(files: Sequence[File]) -> list[tuple[Folder, str]]:
    """Each look at a distant folder costs requests, so the first and last files stand for all."""
    own = {file.absolute().parent for file in files if isinstance(file, Path)}
    folders: list[Folder] = [*sorted({k for f in map(Path.resolve, own) for k in (f, *f.parents)})]
    distant = [file for file in files if isinstance(file, RemoteFile)]
    folders += dict.fromkeys(k for file in distant[:1] + distant[-1:] for k in file.folders())
    forms = ordered_map(_form, folders, waiting=True) if distant else map(_form, folders)
    return [(folder, form) for folder, form in zip(folders, forms, strict=True) if form]


def refuse_found(files: Sequence[File]) -> None:
    """Refuse the files that a folder or a pattern gave, if they lie in such a table."""
    for folder, form in _tables_above(files):
        raise _refusal(folder, form)


def refuse_listed(root: PurePath, paths: Iterable[PurePath]) -> None:
    """The same, where the paths below a root show a table's mark."""
    for path in paths:
        for form, (marker, _) in _TABLES.items():
            if marker in path.parts or (path.parts and path.match(marker)):
                raise _refusal(root, form)


def _name(file: File) -> PurePath:
    return file.parent.resolve() / file.name if isinstance(file, Path) else PurePath(str(file))


def refuse_named(files: Sequence[File]) -> None:
    """Refuse several files of one table, unless its log shows that they all count."""
    for folder, form in _tables_above(files) if len(files) > 1 else ():
        root = PurePath(str(folder))
        inside = {name for name in map(_name, files) if name.is_relative_to(root)}
        current: set[PurePath] = set()
        if form == "Delta" and len(inside) > 1:
            with suppress(FileError):
                current = {root / name for name in _delta.latest(folder).partitions}
        if len(inside) > 1 and not inside <= current:
            raise _refusal(folder, form)
