"""What the stored values of Stata, SAS and SPSS mean, decided alike for all files of a table."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from subsampled_ols._helpers.messages import nearest, warn
from subsampled_ols.errors import DataWarning, OptionError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.arrow._tables import is_text, with_codes
from subsampled_ols.sources.files._headers import Headers
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.formats._converted import Reading, Tables
from subsampled_ols.sources.formats._dates import as_time_of_day, within_a_day
from subsampled_ols.sources.formats._labels import Labelled, Levels, read_labels

_Parts = Sequence[tuple[Tables, pa.Field]]  # a column, as each file stores it


def reconcile(files: Sequence[File], options: ReadOptions) -> None:
    """Once every file has been converted. Those of other formats are left alone."""
    tables = [file for file in files if isinstance(file, Tables)]
    names = [name for file in tables for name in file.stored.names]
    known = {name.casefold() for name in names}
    for name in map(str, options.column_types if tables else ()):
        if name.casefold() not in known:
            warn(
                f"column_types names {name!r}, which is no column. {nearest(name, names)}",
                DataWarning,
            )
    if len(tables) > 1:
        interpret(tables, options)


def interpret(tables: Sequence[Tables], options: ReadOptions) -> None:
    if "text" in options.column_types.values():
        raise OptionError(
            "In this format column_types can only ask for a 'number'. For levels use C()."
        )
    headers = Headers([file.stored.names for file in tables], {})
    as_numbers = {str(name).casefold() for name in options.column_types}
    readings: dict[Tables, dict[str, Reading]] = {file: {} for file in tables}
    for name in headers.names:
        if name.casefold() in as_numbers:
            continue
        stored = ((file, headers.stored(number, name)) for number, file in enumerate(tables))
        parts = [(file, file.stored.field(key)) for file, key in stored if key is not None]
        found = _as_times(parts, options) or _as_labelled(name, parts, options)
        for (file, field), reading in zip(parts, found, strict=False):
            readings[file][field.name] = reading
    for file in tables:
        file.read_as(readings[file])


def _as_times(parts: _Parts, options: ReadOptions) -> list[Reading]:
    if not all(pa.types.is_duration(field.type) for _, field in parts):
        return []
    pieces = (values for file, field in parts for values in file.values(field.name))
    if not (options.uncorrected or all(map(within_a_day, pieces))):
        return []
    return [Reading(field.with_type(pa.time64("us")), as_time_of_day) for _, field in parts]


def _as_labelled(name: str, parts: _Parts, options: ReadOptions) -> list[Reading]:
    if not any(field.name in file.labels for file, field in parts):
        return []
    if len({(is_text(k.type), pa.types.is_temporal(k.type)) for _, k in parts}) > 1:
        return []  # they are refused if the column is used
    first = parts[0][0]
    columns = [_labelled(file, field.name) for file, field in parts]
    levels: list[Levels] | None
    if options.uncorrected:
        levels, doubts = [Levels.of(k, by_code=first.ordered) for k in columns], list[str]()
    else:
        levels, doubts = read_labels(name, columns, by_code=first.ordered)
    if levels is None:
        return [Reading(parts[0][1], None, doubts)]
    coded = pa.dictionary(pa.int32(), pa.string(), first.ordered)
    return [
        Reading(
            with_codes(field.with_type(coded), {name: code for code, name in each.names.items()}),
            partial(each.applied, ordered=first.ordered),
            doubts if file is first else [],
        )
        for (file, field), each in zip(parts, levels, strict=True)
    ]


def _labelled(file: Tables, name: str) -> Labelled:
    distinct = pa.concat_arrays([values.unique() for values in file.values(name)]).unique()
    return Labelled(distinct.drop_null().to_pylist(), file.labels.get(name, {}))
