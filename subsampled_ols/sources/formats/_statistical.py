"""The files of SAS and SPSS, read in pieces by pyreadstat."""

import codecs
import io
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import IO, Any

import pandas as pd

from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.formats import _dates
from subsampled_ols.sources.formats._converted import Tables, seekable

_PIECE_CELLS = 2**22
_ANY_BYTES = "ISO-8859-1"  # an encoding in which no text is invalid
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}


def piece_rows(columns: int) -> int:
    return max(_PIECE_CELLS // max(columns, 1), 1000)


def _piece(read: Callable[..., Any], file: IO[bytes], encoding: str | None, **part: int) -> Any:
    """The library's own dates overflow, and its durations start again at midnight."""
    import pyreadstat

    def attempt(encoding: str | None) -> Any:
        file.seek(0)
        return read(file, encoding=encoding, disable_datetime_conversion=True, **part)

    try:
        return attempt(encoding)
    except pyreadstat.ReadstatError as error:
        if encoding:  # it knows encodings by iconv's names, and not by Python's
            name = codecs.lookup(encoding).name.replace("_", "-")
            with suppress(pyreadstat.ReadstatError):
                return attempt(_ICONV_NAMES.get(name, name))
        attempt(_ANY_BYTES)  # it has one type of error, but a damaged file fails here too
        raise UnicodeError from error


def _with_readstat(
    read: Callable[..., Any],
    path: File,
    options: ReadOptions,
    clocks: _dates.Clocks,
    *,
    record: int = 1,
) -> Tables:
    """``record`` is a number of bytes of which the format's files are a multiple."""
    far_dates: Counter[str] = Counter()
    with seekable(path) as file:
        if file.seek(0, io.SEEK_END) % record:
            raise ValueError("it ends in the middle of a record")
        piece = partial(_piece, read, file, options.encoding)
        facts = piece(metadataonly=True)[1]
        timed = {
            name: clock
            for name, shown in facts.original_variable_types.items()
            if (clock := _dates.clock_of(shown, clocks))
            and facts.readstat_variable_types[name] != "string"
        }

        def frames(rows: int) -> Iterator[pd.DataFrame]:
            for first in count(0, rows):
                frame = piece(row_offset=first, row_limit=rows)[0]
                if len(frame):
                    for name, clock in timed.items():
                        frame[name], far = clock.read(frame[name].to_numpy(float))
                        far_dates[name] += far
                    yield frame
                if len(frame) < rows:
                    return

        # The library finds a piece by reading past those before it, so pieces must be few.
        rows = 4 * piece_rows(facts.number_columns)
        tables = Tables(path, frames(rows), facts.variable_value_labels, options, ordered=False)
    tables.require_rows(facts.number_rows)
    tables.note_far_dates(far_dates)
    return tables


def sas(path: File, options: ReadOptions) -> Tables:
    import pyreadstat  # pandas' own reader loses the names in files that R or ReadStat wrote

    options = replace(options, uncorrected=False)  # here empty text has always been missing
    return _with_readstat(pyreadstat.read_sas7bdat, path, options, _dates.SAS)


def sas_transport(path: File, options: ReadOptions) -> Tables:
    import pyreadstat

    return _with_readstat(pyreadstat.read_xport, path, options, _dates.SAS, record=80)


def spss(path: File, options: ReadOptions) -> Tables:
    import pyreadstat

    return _with_readstat(pyreadstat.read_sav, path, options, _dates.SPSS)
