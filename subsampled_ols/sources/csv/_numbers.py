"""How numbers and missing values are spelt, and what a column says about the decimal mark."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from subsampled_ols._helpers.spelling import ERROR_CELLS

# Missing in any column, as in pandas, unless in quotes among text.
MISSING = [
    *("NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "-nan", "-NaN"),
    *("NULL", "null", "None", "\\N"),
]
# Missing among numbers; in a text column these could be labels.
PLACEHOLDER = (
    r"(?i)^([-.?–—]|--|n\.?a\.?|n/a|nan|null|none|nil|missing|"
    + "|".join(re.escape(cell) for cell in ERROR_CELLS)
    + ")$"
)
SPACERS = " '\u00a0\u202f\u2009\u2019"
MINUS = "\u2212"
OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> str:
    group = f"[{OTHER[decimal]}{SPACERS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    return rf"^[-+{MINUS}]?({digits}|(?i:inf|infinity))$"


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}

# Dates, times and numbered items, which read as numbers with a decimal mark but are none.
_CODES = [
    r"\d\d?[.,](19|20)\d\d",  # 3.2021
    r"(19|20)\d\d[.,]\d\d?",  # 2021.03
    r"[0-2]?\d[.,][0-5]\d",  # 12.30
    r"[0-3]?\d[.,](0\d|1[0-2])",  # 31.12
    r"\d+\.",  # 3.
]
_MEASURED = re.compile(rf"^[-+{MINUS}]|^0[.,]\d*[1-9]|[eE]|[.,]\d{{5}}|\..*,|,.*\.")
_MOSTLY = 0.9
_MOST_CODES = 12  # up to this many distinct values may be versions or sections, such as 2.1


def is_missing(cell: str, na_values: Collection[str] | None) -> bool:
    if na_values is not None:
        return not cell or cell in na_values
    return not cell or cell in MISSING or re.match(PLACEHOLDER, cell) is not None


def readings(cells: Iterable[str]) -> set[str]:
    """The decimal marks under which all of these cells are numbers."""
    marks = set(NUMBER)
    for cell in cells:
        if not (marks := {mark for mark in marks if re.match(NUMBER[mark], cell)}):
            break
    return marks


def _surely_numbers(cells: Sequence[str], mark: str, delimiter: str) -> bool:
    """Whether cells that are numbers under one mark only could be nothing else."""
    marked = {cell for cell in cells if mark in cell}
    if not marked:  # the other mark groups thousands; keys and telephone numbers have one length
        return mark == "." or delimiter == ";" or len(set(map(len, cells))) > 1
    if any(re.match(r"0\d", cell) for cell in marked):
        return False
    if any(all(re.fullmatch(code, cell) for cell in marked) for code in _CODES):
        return mark == "," and delimiter == ";"
    if mark == "," and delimiter != ",":
        return True
    if all(cell.endswith(f"{mark}0") for cell in marked):
        return True  # whole numbers, written by a program
    if all(re.fullmatch(r"\d,\d", cell) for cell in marked):
        return False  # two boxes ticked
    several = len(marked) > min(_MOST_CODES, max(3, len(cells) // 2))
    return several or any(map(_MEASURED.search, marked))


@dataclass
class Evidence:
    """The decimal marks that columns prove, and those that they only suggest."""

    delimiter: str
    proved: set[str] = field(default_factory=set)
    suggested: set[str] = field(default_factory=set)
    measured: bool = False  # whether a proof has signs or digits that no code would

    @property
    def only_codes(self) -> bool:
        """Whether the point in a semicolon file is proved by what might be codes, such as 47.11."""
        return self.delimiter == ";" and self.proved == {"."} and not self.measured

    def weigh(self, cells: Sequence[str], marks: set[str]) -> None:
        """Take in some cells of a column, and the marks under which all of it is numbers."""
        if len(marks) == 1 and cells:
            sure = _surely_numbers(cells, min(marks), self.delimiter)
            (self.proved if sure else self.suggested).update(marks)
            self.measured |= sure and any(map(_MEASURED.search, cells))

    def weigh_text(self, cells: Sequence[str]) -> None:
        """Take in cells that need not all be numbers. A few stray words do not spoil them."""
        numbers = [cell for cell in cells if readings([cell])]
        if len(numbers) >= _MOSTLY * len(cells):
            self.weigh(numbers, readings(numbers))
        elif len(marks := readings(numbers)) == 1 and 2 * len(numbers) >= len(cells):
            self.suggested.update(marks)

    def decimal(self, shown: Collection[str]) -> str | None:
        """The mark of a column that either would fit and that shows these; None if in doubt."""
        if len(self.proved) == 1:
            return min(self.proved)
        usual = self.delimiter == "," or (self.delimiter != ";" and "." in shown)
        return "." if usual and (self.proved or "," not in self.suggested) else None
