"""Stata's files, read in pieces by pandas."""

import io
from collections import Counter
from typing import IO, Any

import pandas as pd
from pandas.io.stata import StataReader

from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.formats import _statistical
from subsampled_ols.sources.formats._converted import Tables, seekable
from subsampled_ols.sources.formats._dates import beyond_stata_calendar

_TAGGED = 117  # the first version of the format in which each part has tags around it


class _Reader(StataReader):  # type: ignore[misc]
    """pandas has no option for the encoding, and fails on a date beyond the calendar."""

    def __init__(self, file: IO[bytes], encoding: str | None, **options: Any) -> None:
        super().__init__(file, **options)
        self._given = encoding
        self.far_dates: Counter[str] = Counter()
        if encoding:  # pandas would fall back on Latin-1
            self._decode = lambda text: text.partition(b"\0")[0].decode(encoding)

    def _set_encoding(self) -> None:
        super()._set_encoding()
        self._encoding: str = self._given or self._encoding

    def _do_convert_missing(self, data: pd.DataFrame, convert_missing: bool) -> pd.DataFrame:
        data = super()._do_convert_missing(data, convert_missing)
        for name, shown in zip(data.columns, self._fmtlist, strict=True):
            if (far := beyond_stata_calendar(data[name], shown)) is not None and far.any():
                self.far_dates[name] += int(far.sum())
                data[name] = data[name].mask(far)
        return data


def _require_whole_labels(file: IO[bytes], reader: _Reader) -> None:
    """They come last, and pandas takes whatever is left of them."""
    size, whole = file.seek(0, io.SEEK_END), True
    if reader._format_version >= _TAGGED:
        file.seek(max(size - 4096, 0))
        whole = b"</stata_dta>" in file.read()
    elif reader._format_version > 108:
        end = reader._data_location + reader._nobs * reader._dtype.itemsize
        while end < size:  # each set has its length, a name of 33 bytes and 3 of padding
            file.seek(end)
            end += 40 + int.from_bytes(
                file.read(4), "big" if reader._byteorder == ">" else "little"
            )
        whole = end == size
    if not whole:
        raise ValueError("its end, which holds the value labels, is missing")


def stata(path: File, options: ReadOptions) -> Tables:
    with seekable(path) as file:
        # pandas would give each piece categories of its own, so we apply the labels ourselves.
        with _Reader(file, options.encoding) as reader:
            names = list(reader.variable_labels())
            _require_whole_labels(file, reader)
            sets, keys = reader.value_labels(), dict(zip(names, reader._lbllist, strict=True))
        labels = {name: sets[key] for name, key in keys.items() if key in sets}
        file.seek(0)
        rows = _statistical.piece_rows(len(names))
        with _Reader(file, options.encoding, convert_categoricals=False, chunksize=rows) as frames:
            tables = Tables(path, frames, labels, options, ordered=True)
    tables.require_rows(reader._nobs)
    tables.note_far_dates(frames.far_dates)
    if reader._format_version < _TAGGED:  # nothing else shows a cut between two sets of labels
        for name, key in keys.items():
            if key and key not in sets and name not in options.column_types:
                tables.doubts[name].append(
                    "names value labels that the file lacks, so it was read as numbers. Check that "
                    "the file was not cut short or, to accept this, pass read_options="
                    f"{{'column_types': {{{name!r}: 'number'}}}}."
                )
    return tables
