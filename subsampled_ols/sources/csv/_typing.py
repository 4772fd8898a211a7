"""Give each CSV column the one type that fits all of its values."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.spelling import ERROR_CELLS, FAILED_FORMULAS
from subsampled_ols.errors import FileError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.csv._numbers import (
    MINUS,
    MISSING,
    NUMBER,
    OTHER,
    PLACEHOLDER,
    SPACERS,
    Evidence,
)

_SAMPLE = 200
_NO_LEVELS = ["NULL", "\\N", "nan", "NaN", "<NA>"]  # unlike "NA" and "None"
_TRIMMED = b' "\t\n\r\v\f\x1c\x1d\x1e\x1f'
_FULL_WIDTH = r"^[-+.,()\d\x{ff08}\x{ff09}\x{ff0b}-\x{ff0e}\x{ff10}-\x{ff19}]+$"
_DECORATED = r"^\(.*\)$|\d-$|[\x{ff10}-\x{ff19}]"  # in UTF-8 those digits begin with 0xEF
_DURATION = r"^-?\d{1,5} days \+?\d\d:\d\d:\d\d(\.\d{1,9})?$"  # as pandas writes one


@dataclass
class Cells:
    """One column of a chunk: plain numbers already converted, or else tidy text."""

    values: pa.Array
    first: pa.Array = None  # the first numbers, as they were written
    spelt_missing: Counter[str] = field(default_factory=Counter)
    direct: bool = False  # whether they were numbers as they stood
    written: pa.Array = None  # all the numbers, as they were written


def _cast(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    try:
        texts[:16].cast(kind)  # failing on a whole chunk is slow
        return texts.cast(kind)
    except pa.ArrowInvalid:
        return None


def _all(flags: pa.Array) -> bool:
    return pc.all(flags).as_py() is not False


def _characters(texts: pa.Array) -> bytes:
    _, offsets, content = texts.buffers()
    ends = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return b"" if content is None else content[int(ends[0]) : int(ends[-1])].to_pybytes()


def _holds(texts: pa.Array, letters: bytes) -> bool:
    """Whether any of these bytes occurs: a far cheaper question than any pattern."""
    characters = _characters(texts)
    return any(letter in characters for letter in letters)


def _plainly_whole(cells: Cells) -> bool:
    """Whether all are written as 7 or 7.0, so that each number has only one spelling."""
    if (texts := cells.written) is None:
        return False
    if pa.types.is_floating(cells.values.type) and not _all(pc.ends_with(texts, ".0")):
        return False
    return _all(pc.is_in(texts.filter(pc.starts_with(texts, "0")), pa.array(["0", "0.0"])))


def _failed(texts: pa.Array) -> pa.Array:
    return pc.is_in(texts, pa.array(FAILED_FORMULAS))


def plain_numbers(texts: pa.Array, decimal: str | None) -> Cells | None:
    """The numbers, if they are written as a program would and leave no doubt of the mark."""
    if texts.null_count == len(texts):
        return None
    if _holds(texts, b"xXnN"):
        return None  # Arrow would take 0x1F, inf and nan(1)
    if not _holds(texts, b"."):
        values = _cast(texts, pa.int64())
        return None if values is None else Cells(values, written=texts)
    if decimal == "," or (values := _cast(texts, pa.float64())) is None:
        return None
    first = texts[:_SAMPLE]
    if decimal is None and all(re.match(NUMBER[","], text.as_py() or "0") for text in first):
        return None
    return Cells(values, pa.concat_arrays([first]), written=texts)


def trimmed(texts: pa.Array) -> pa.Array:
    """Without spaces, or the quotes that they hid from the parser; null if nothing is left."""
    characters = _characters(texts)
    if characters.isascii() and not any(byte in characters for byte in _TRIMMED):
        return texts
    if not characters.isascii():
        texts = pc.replace_substring(texts, "\u00a0", " ")
    texts = pc.utf8_trim_whitespace(texts)
    if b'"' in characters:
        texts = pc.replace_substring_regex(texts, r'^"\s*([^"]*?)\s*"$', r"\1")
    return pc.if_else(pc.equal(texts, ""), None, texts)


class ColumnType:
    """The readings of a column that no value so far has ruled out."""

    def __init__(self, name: str, forced: str | None, options: ReadOptions) -> None:
        self.name = name
        self.decimals = set() if forced == "text" else set(options.decimal or ".,")
        self._first: list[pa.Array] = []  # its first values, in pieces
        self._strays: list[str] = []  # those that ruled out a decimal mark
        self.converted_early = False  # some cells are no longer at hand as they were written
        self.warnings: list[str] = []
        self.refusal: str | None = None
        self._forced, self._legacy = forced, options.legacy
        self._lenient = options.na_values is None
        self._marked: dict[str, str] = {}  # a value with a point in it, and one with a comma
        self._whole = self._direct = True
        self._plain = self._decorated = False  # whether such numbers were seen
        self._spelt_missing: Counter[str] = Counter()
        self._boolean = self._time = forced is None
        self._errors: Counter[str] = Counter()  # cells that a spreadsheet could not compute
        self._corrected = not (options.legacy or options.uncorrected)
        self._duration = self._corrected and forced is None
        self._failed: Counter[str] = Counter()  # those of the errors that are missing in text too
        self.plainly_whole: bool | None = None  # to judge by its first chunk

    @property
    def is_text(self) -> bool:
        return not (self.decimals or self._boolean or self._time or self._duration)

    def _without_missing(self, texts: pa.Array) -> pa.Array:
        """A quoted "NA" is a level only among text."""
        if self._lenient and _holds(texts, b"nN"):
            return pc.if_else(pc.is_in(texts, pa.array(MISSING)), None, texts)
        return texts

    def _numbers(self, texts: pa.Array) -> pa.Array:
        """Without placeholders, and with (2), 2- and full-width digits written plainly."""
        if self._lenient:
            texts = pc.if_else(pc.match_substring_regex(texts, PLACEHOLDER), None, texts)
        if not self._decorated:
            return texts
        wide = pc.match_substring_regex(texts, _FULL_WIDTH)
        texts = pc.if_else(wide, pc.utf8_normalize(texts, "NFKC"), texts)
        return pc.replace_substring_regex(texts, r"^\(([\d.,].*)\)$|^([\d.,].*\d|\d)-$", r"-\1\2")

    def observe(self, cells: Cells, path: object) -> None:
        self._spelt_missing += cells.spelt_missing
        self._direct &= cells.direct
        if self.decimals and (room := _SAMPLE - sum(map(len, self._first))):
            written = cells.values if cells.first is None else cells.first
            self._first.append(pa.concat_arrays([written[:room]]))  # a slice would hold it all
        if self.plainly_whole is None:
            self.plainly_whole = _plainly_whole(cells)
        if pa.types.is_string(cells.values.type):
            if self._lenient and self._corrected and _holds(cells.values, b"#:"):
                self._failed.update(cells.values.filter(_failed(cells.values)).to_pylist())
            self._observe_text(cells.values, path)
            return
        self.converted_early = self._plain = True
        self._time = self._duration = False
        self._boolean = self._boolean and self._are_answers(cells.values)
        if cells.first is not None and not (self.decimals == {"."} and "." in self._marked):
            self._observe_text(cells.first, path)
            self._marked.setdefault(".", str(cells.values[0]))

    def _are_answers(self, values: pa.Array) -> bool:
        """Whether all are true or false. One person may write TRUE where another writes 1."""
        if not pa.types.is_string(values.type):
            answers = pa.array([0, 1, None], values.type)
            return not self._legacy and all(
                _all(pc.is_in(v, answers)) for v in (values[:64], values)
            )
        known = ["true", "false"]
        if not self._legacy:
            known += ["0", "1", "0.0", "1.0", *(c.lower() for c in ERROR_CELLS if self._lenient)]
        return _all(pc.is_in(pc.utf8_lower(values), pa.array(known)))

    def _observe_text(self, texts: pa.Array, path: object) -> None:
        if self.is_text or not len(texts := pc.drop_null(self._without_missing(texts))):
            return
        if self._lenient and _holds(texts, b"#?:"):
            errors = pc.is_in(texts, pa.array(ERROR_CELLS))
            self._errors.update(texts.filter(errors).to_pylist())
        self._boolean = self._boolean and self._are_answers(texts)
        if self._time:
            self._time = _cast(texts, pa.timestamp("us")) is not None
        if self._duration:
            parts = (texts[:16], texts)
            self._duration = all(_all(pc.match_substring_regex(k, _DURATION)) for k in parts)
        hexadecimal = not self._legacy and _holds(texts, b"xX")  # Arrow takes 0x1F
        if not self.decimals or (not hexadecimal and _cast(texts, pa.int64()) is not None):
            self._plain = True
            return
        if (
            self._forced is None
            and _cast(texts, pa.uint64()) is None
            and _all(pc.ascii_is_decimal(texts))
        ):
            self.decimals.clear()  # keys too long for an integer would merge as floats
        if "." in self.decimals and _cast(texts, pa.float64()) is not None:
            self._plain = True
            if self.decimals == {"."} and "." in self._marked:
                return  # the common case needs no pattern
        elif not self._legacy and (_holds(texts, b"(\xef") or pc.ends_with(texts, "-").true_count):
            self._decorated |= pc.match_substring_regex(texts, _DECORATED).true_count > 0
        numbers = self._numbers(texts)
        if not self._plain:
            unsigned = pc.invert(pc.match_substring_regex(texts, r"^\(|-$"))
            self._plain = bool(pc.any(pc.and_(unsigned, pc.is_valid(numbers))).as_py())
        self._rule_out(pc.drop_null(numbers), path)

    def _rule_out(self, texts: pa.Array, path: object) -> None:
        for mark in set(".,") - set(self._marked):
            if _holds(texts, mark.encode()):
                self._marked[mark] = texts.filter(pc.match_substring(texts, mark))[0].as_py()
        if _holds(texts, b"eEfF"):
            self._whole = False
        for decimal in sorted(self.decimals):
            strays = texts.filter(pc.invert(pc.match_substring_regex(texts, NUMBER[decimal])))
            if len(strays):
                self.decimals.remove(decimal)
                self._strays.append(strays[0].as_py())
                if not self.decimals and self._forced == "number":
                    raise FileError(
                        f"Column {self.name!r} of {path} holds {strays[0].as_py()!r}, which is no "
                        "number. Correct it, or list it in read_options['na_values']."
                    )

    @property
    def shortcut(self) -> pa.DataType | None:
        """The type as which further cells may be parsed, if they could tell us nothing more."""
        if not self._direct or sum(map(len, self._first)) < _SAMPLE:
            return None
        if self.decimals == {"."} and "." in self._marked:
            return pa.float64()
        return None if self._marked else pa.int64()

    @property
    def sample(self) -> list[str]:
        """Values by which to judge whether the column is surely one of numbers."""
        if len(self.decimals) != 1 or not self._first:
            return []
        first = pa.concat_arrays([part.cast(pa.string()) for part in self._first])
        first = self._numbers(self._without_missing(first)).drop_null().to_pylist()
        return [*first, *(stray for stray in self._strays if stray not in first)]

    @property
    def in_doubt(self) -> bool:
        """Whether it holds a value such as 1,234: a thousand and more, or one and a bit."""
        return len(self.decimals) == 2 and bool(self._marked)

    def settle(self, evidence: Evidence, path: object) -> None:
        """Fix the type. What is doubtful about it matters only if the column comes to be used."""
        if self._decorated and not self._plain and self._forced is None:
            self.decimals.clear()  # (1), (2) and (3) alone are labels
        if self.is_text and self._lenient and self._spelt_missing:
            self.warnings.append(
                f"{listing(sorted(self._spelt_missing))} in the text column {self.name!r} of "
                f"{path} was read as missing, in {self._spelt_missing.total():,} of its rows. If "
                "it is a level, list the true spellings of missing in read_options['na_values']; "
                "if not, list it there to say so, beside any others that the file has."
            )
        if errors := self._failed if self.is_text else self._errors:
            self.warnings.append(
                f"{listing(sorted(errors))} in column {self.name!r} of {path} was read as "
                f"missing, in {errors.total():,} of its rows. Correct those cells or, to "
                "accept this, list them in read_options['na_values'], beside 'NA' and any other "
                "spellings of missing in the file."
            )
        if len(self.decimals) < 2:
            return
        decimal = evidence.decimal(self._marked) if self._marked else "."
        self.decimals = {decimal} if decimal else set()
        if decimal == "." and "." in self._marked and evidence.only_codes:
            self.warnings.append(
                f"In column {self.name!r} of {path}, {self._marked['.']} was read with a decimal "
                "point, as other columns suggest. If those hold codes and the point separates "
                "thousands, pass read_options={'decimal': ','}; if not, {'decimal': '.'}."
            )
        if decimal is None:
            self.refusal = (
                f"In column {self.name!r} of {path}, {min(self._marked.values())} could have a "
                "decimal mark or a thousands separator, so it is ambiguous. Say which is decimal "
                "with read_options={'decimal': ','} or {'decimal': '.'}."
            )

    def convert(self, parts: list[pa.ChunkedArray]) -> pa.Array:
        """The cells of neighbouring chunks as one array of the settled type."""
        arrays = [array for part in parts for array in part.chunks]
        if self.is_text:
            texts = pa.concat_arrays(arrays)
            if self._failed:
                texts = pc.if_else(_failed(texts), None, texts)
            coded = texts.dictionary_encode()
            if self._lenient and not self._legacy and not self.warnings:
                self._check_levels(coded.dictionary)
            return coded
        arrays = [self._converted(array) for array in arrays]
        if len({array.type for array in arrays}) > 1:  # some hold keys beyond int64
            floats = any(pa.types.is_floating(array.type) for array in arrays)
            arrays = [
                a.cast(pa.float64() if floats else pa.decimal128(38), safe=False) for a in arrays
            ]
        values = pa.concat_arrays(arrays)
        # With NaN for nulls, passes need no copy.
        return values.fill_null(np.nan) if pa.types.is_floating(values.type) else values

    def merged(self, texts: pa.Array) -> list[list[str]]:
        """Groups of these distinct texts that are one number, apart from the likes of 2 and 2.0."""
        numbers = self._converted(texts)
        keep = pc.is_valid(numbers)
        keys = pd.Series(numbers.filter(keep).to_numpy(zero_copy_only=False))
        repeated = keys.duplicated(keep=False).to_numpy()
        groups: dict[object, set[str]] = {}
        for key, text in zip(
            keys[repeated], texts.filter(keep).filter(pa.array(repeated)), strict=True
        ):
            groups.setdefault(key, set()).add(re.sub(r"[.,]0$", "", text.as_py()))
        return sorted(sorted(group) for group in groups.values() if len(group - {"-0"}) > 1)

    def _check_levels(self, levels: pa.Array) -> None:
        """Some programs quote every cell, a missing one too."""
        if nulls := levels.filter(pc.is_in(levels, pa.array(_NO_LEVELS))).to_pylist():
            self.warnings.append(
                f"{listing(nulls)} in the text column {self.name!r} stands in quotes, so it was "
                "read as a level. If it means missing, list it in read_options['na_values']."
            )

    def _converted(self, values: pa.Array) -> pa.Array:
        if pa.types.is_string(values.type):
            values = self._without_missing(values)
        if self.decimals:
            return self._to_numbers(values)
        if self._boolean:
            words = pc.utf8_lower(self._numbers(values.cast(pa.string())))
            return pc.if_else(
                words.is_null(), None, pc.is_in(words, pa.array(["true", "1", "1.0"]))
            )
        if self._duration:
            return pa.array(pd.to_timedelta(values.to_pandas()).dt.as_unit("us"), pa.duration("us"))
        return values.cast(pa.timestamp("us"))

    def _to_numbers(self, texts: pa.Array) -> pa.Array:
        (decimal,) = self.decimals
        whole = self._whole and decimal not in self._marked
        kind = pa.int64() if whole else pa.float64()
        if not pa.types.is_string(texts.type):
            return texts.cast(kind, safe=False)
        if (decimal == "." or whole) and (direct := _cast(texts, kind)) is not None:
            return direct
        noise = rf"^\+|[{OTHER[decimal]}{SPACERS}]"
        texts = self._numbers(texts)
        if not _characters(texts).isascii() or _holds(texts, f"+ '{OTHER[decimal]}".encode()):
            texts = pc.replace_substring(pc.replace_substring_regex(texts, noise, ""), MINUS, "-")
        texts = pc.replace_substring(texts, ",", ".")
        # Whole numbers beyond int64 are keys, which must keep all their digits. Arrow would let a
        # longer one overflow a decimal without a word.
        keys = whole and not self._legacy and (pc.max(pc.utf8_length(texts)).as_py() or 0) <= 38
        for exact in [kind, pa.uint64(), pa.decimal128(38)] if keys else [kind]:
            if (direct := _cast(texts, exact)) is not None:
                return direct
        return texts.cast(pa.float64())
