"""The files of Stata, SAS and SPSS, read in pieces by pandas and pyreadstat."""

import io
from collections.abc import Callable, Hashable, Iterator, Mapping
from itertools import count
from typing import Any

import pandas as pd

from subsampled_ols.errors import OptionError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.formats._converted import Tables, seekable

_PIECE_CELLS = 2**22
_Labels = Mapping[str, Mapping[Hashable, str]]  # for some columns, the label of each code


def _piece_rows(columns: int) -> int:
    return max(_PIECE_CELLS // max(columns, 1), 1000)


def _wanted(labels: _Labels, options: ReadOptions) -> _Labels:
    if "text" in options.column_types.values():
        raise OptionError(
            "In this format column_types can only ask for a 'number'. For levels use C()."
        )
    as_numbers = {str(name).casefold() for name in options.column_types}
    return {name: codes for name, codes in labels.items() if name.casefold() not in as_numbers}


def _require_whole(tables: Tables, stated: int | None) -> Tables:
    if stated is not None and 0 < stated != tables.n_rows:
        raise ValueError(f"it should have {stated:,} rows, but has {tables.n_rows:,}")
    return tables


def stata(path: File, options: ReadOptions) -> Tables:
    with seekable(path) as file:
        # pandas would give each piece categories of its own, so we apply the labels ourselves.
        with pd.read_stata(file, iterator=True) as reader:
            sets, names = reader.value_labels(), list(reader.variable_labels())
            pairs = zip(names, reader._lbllist, strict=True)
            labels, stated = {name: sets[key] for name, key in pairs if key in sets}, reader._nobs
        file.seek(0)
        rows = _piece_rows(len(names))
        with pd.read_stata(file, convert_categoricals=False, chunksize=rows) as frames:
            return _require_whole(
                Tables(path, frames, _wanted(labels, options), ordered=True), stated
            )


def _with_readstat(
    read: Callable[..., Any],
    path: File,
    options: ReadOptions,
    *,
    record: int = 1,
    blank_is_missing: bool = False,
) -> Tables:
    """``record`` is a number of bytes of which the format's files are a multiple."""
    with seekable(path) as file:

        def piece(**part: int) -> Any:
            file.seek(0)
            return read(file, encoding=options.encoding, **part)

        def frames(rows: int) -> Iterator[pd.DataFrame]:
            for first in count(0, rows):
                frame = piece(row_offset=first, row_limit=rows)[0]
                if len(frame):
                    yield frame.mask(frame.eq("")) if blank_is_missing else frame
                if len(frame) < rows:
                    return

        if file.seek(0, io.SEEK_END) % record:
            raise ValueError("it ends in the middle of a record")
        facts = piece(metadataonly=True)[1]
        # The library finds a piece by reading past those before it, so pieces must be few.
        rows = 4 * _piece_rows(facts.number_columns)
        labels = _wanted(facts.variable_value_labels, options)
        return _require_whole(Tables(path, frames(rows), labels, ordered=False), facts.number_rows)


def sas(path: File, options: ReadOptions) -> Tables:
    import pyreadstat  # pandas' own reader loses the names in files that R or ReadStat wrote

    return _with_readstat(pyreadstat.read_sas7bdat, path, options, blank_is_missing=True)


def sas_transport(path: File, options: ReadOptions) -> Tables:
    import pyreadstat

    return _with_readstat(pyreadstat.read_xport, path, options, record=80)


def spss(path: File, options: ReadOptions) -> Tables:
    import pyreadstat

    return _with_readstat(pyreadstat.read_sav, path, options)
