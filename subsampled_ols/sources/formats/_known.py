"""The formats that we recognise. A new one needs a line in ``FORMATS``, and a reader.

A reader yields rows of cells, for ``Text``, or pandas frames, for ``Tables``.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from subsampled_ols.errors import FileError, SubsampledOLSError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File, decompressed, naming, suffix
from subsampled_ols.sources.formats import _archives, _records, _stata, _statistical
from subsampled_ols.sources.formats._converted import Tables
from subsampled_ols.sources.formats._meanings import interpret

_START_BYTES = 512


@dataclass(frozen=True)
class Format:
    name: str  # as in "this is ..."
    suffixes: tuple[str, ...]
    magic: bytes  # a pattern for its first bytes
    convert: Callable[[File, ReadOptions], File] | str  # or else the call that reads it
    extra: str = ""  # the optional dependencies that it needs


FORMATS = [
    Format("a Stata file", (".dta",), rb"<stata_dta>|[f-s][\0-\2]\x01.", _stata.stata),
    Format(
        "a SAS file", (".sas7bdat",), rb"\0{12}\xc2\xea\x81\x60", _statistical.sas, "statistical"
    ),
    Format(
        "a SAS transport file",
        (".xpt",),
        rb"HEADER RECORD\*{7}LIB",
        _statistical.sas_transport,
        "statistical",
    ),
    Format("an SPSS file", (".sav", ".zsav"), rb"\$FL[23]", _statistical.spss, "statistical"),
    Format(
        "a JSON Lines file",
        (".jsonl", ".ndjson"),
        rb'(\xef\xbb\xbf)?\s*\{\s*"',
        _records.json_lines,
    ),
    Format(
        "a workbook or zip archive",
        (".xlsx", ".xlsm", ".zip"),
        rb"PK(\x03\x04|\x05\x06)",
        _archives.unpacked,
        "excel",
    ),
    Format(
        "an SPSS portable file",
        (),
        rb".{0,200}SPSS PORT FILE|.{456,480}SPSSPORT",
        "pyreadstat.read_por(path)[0]",
    ),
    Format("a JSON array", (), rb'\s*\[\s*\{\s*"', "pd.read_json(path)"),
    Format(
        "a SQLite database",
        (),
        rb"SQLite format 3\0",
        "pd.read_sql('SELECT * FROM name', sqlite3.connect(path))",
    ),
    Format("a DuckDB database", (), rb".{8}DUCK.{0,7}\0", "duckdb.connect(path).table('name')"),
    Format(
        "an RDS file of R", (), rb"[XB]\n[\0-\3]\0\0|A\n[23]\n\d{6}\n", "pyreadr.read_r(path)[None]"
    ),
    Format("an RData file of R", (), rb"RD[XAB][23]\n[XAB]\n", "pyreadr.read_r(path)['name']"),
    Format(
        "an old or password-protected Excel workbook",
        (),
        rb"\xd0\xcf\x11\xe0",
        "pd.read_excel(path), once it has no password",
    ),
    Format("an HDF5 file", (), rb"\x89HDF", "pd.read_hdf(path)"),
    Format(
        "an ORC file", (), rb"ORC[\0-\x08\x0b\x11]", "pyarrow.dataset.dataset(path, format='orc')"
    ),
    Format("an Avro file", (), rb"Obj\x01", "polars.read_avro(path)"),
    Format("a NumPy file", (), rb"\x93NUMPY", "pd.DataFrame(np.load(path))"),
    Format(
        "a pickle", (), rb"\x80[\2-\5][\x95c(}\]]", "pd.read_pickle(path), if you trust the file"
    ),
]
SUFFIXES = {ending for form in FORMATS for ending in form.suffixes}


def _recognised(path: File) -> Format | None:
    with naming(path), decompressed(path) as file:
        start = file.read(_START_BYTES)
    for form in FORMATS:
        if re.match(form.magic, start, re.DOTALL):
            return form
    for form in FORMATS:  # a CSV file may have any name, but holds neither of these
        if suffix(path) in form.suffixes and (b"\0\0" in start or b'\n{"' in start):
            raise _damaged(path, form, f"it starts with {start[:20]!r}")
    return None


def _damaged(path: File, form: Format, problem: object) -> FileError:
    return FileError(
        f"Cannot read {path} as {form.name}: {str(problem).strip().rstrip('.')[:200]}. It is "
        "probably damaged or cut short. Write or download it again."
    )


def converted(path: File, options: ReadOptions) -> File:
    """The file itself if it is CSV, Parquet or Arrow, and otherwise its content as one of those."""
    if (form := _recognised(path)) is None:
        return path
    if isinstance(form.convert, str):
        raise FileError(
            f"{path} is {form.name}, which is not read by its path. Pass what this gives as the "
            f"data: {form.convert}."
        )
    try:
        found = form.convert(path, options)
    except (SubsampledOLSError, MemoryError):
        raise
    except ImportError as error:
        raise FileError(
            f"{path} is {form.name}, and reading it needs {error.name}. Run: pip install "
            f"'subsampled-ols[{form.extra}]'"
        ) from error
    except UnicodeError as error:
        cure = "Name its code page, as in read_options={'encoding': 'cp1252'}"
        raise FileError(
            f"{path} is {form.name} whose text cannot be read as "
            f"{options.encoding or 'its format prescribes'}. "
            f"{cure if form.convert is not _records.json_lines else 'Save it as UTF-8'}."
        ) from error
    except Exception as error:  # the libraries raise errors of every kind on damaged files
        raise _damaged(path, form, str(error) or type(error).__name__) from error
    if isinstance(found, Tables):
        interpret([found], options)
    return converted(found, options) if isinstance(found, _archives.Member) else found
