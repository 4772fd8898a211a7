"""Split a formula at '|' into slopes, absorbed factors and instruments.

For example, ``y ~ x | firm + region^year | d ~ z``, which is also ``y ~ x + [d ~ z] | ...``.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._limits import MOST_CHARACTERS
from subsampled_ols.formula.parsing._rewrite import mentioned, outer_parts, rewrite

# With one of these beside it, '|' is Python's own operator.
_LOOSER = {"<", ">", "=", "and", "or", "not", "if", "in", "is"}
_BETWEEN_FACTORS = {"~", "+", "-", "*", "/", ":", "^"}
_FACTOR = re.compile(r"`[^`]*`|[^\W\d][\w.]*\s*(\(\))?")  # a name, or a call
_COLUMN = re.compile(r"(?:(?:C|factor)\(\s*)?(?:\w+|Q\(.*\))\s*\)?")
_MOST_EFFECTS = 20
INSTRUMENTS = "To instrument d by z, write 'y ~ x | d ~ z' or 'y ~ x + [d ~ z]'."


def split_at(parts: list[str], mark: str) -> list[list[str]]:
    pieces: list[list[str]] = [[]]
    for part in parts:
        if part == mark:
            pieces.append([])
        else:
            pieces[-1].append(part)
    return pieces


def _bar(parts: list[str]) -> int | None:
    """The place of the first '|' after '~' that is no part of a comparison."""
    start = parts.index("~") + 1 if "~" in parts else 0
    for end in range(start, len(parts) + 1):
        if end == len(parts) or parts[end] in _BETWEEN_FACTORS:
            if "|" in (factor := parts[start:end]) and _LOOSER.isdisjoint(factor):
                return start + factor.index("|")
            start = end + 1
    return None


def is_name_or_call(parts: list[str]) -> bool:
    outline = "".join("()" if part[0] == "(" else part for part in parts)
    return bool(_FACTOR.fullmatch(outline.strip()))


def _code(parts: list[str]) -> str:
    text = "".join(parts).strip()
    if not text:
        raise FormulaError("A factor is missing after '|'. Write as in 'y ~ x | firm + year'.")
    if not is_name_or_call(parts):
        raise _not_a_factor(text)
    return rewrite(text, [])


def _not_a_factor(text: str) -> FormulaError:
    return FormulaError(
        f"{text[:200]!r} cannot be absorbed. After '|' name factors, joined by '+', and write a^b "
        "for their combination and I(...) around arithmetic. Slopes that vary by level go before "
        "the '|', as in x:C(a)."
    )


def _terms(parts: list[str], depth: int = 0) -> list[list[str]]:
    """Brackets only group. Inside them Python would read a^b as a power."""
    terms = []
    for term in split_at(parts, "+"):
        found = []
        for piece in split_at(term, "^"):
            inner = [part for part in piece if not part.isspace()]
            if len(inner) == 1 and inner[0][0] + inner[0][-1] == "()" and depth < _MOST_EFFECTS:
                found.append(_terms(outer_parts(inner[0][1:-1]), depth + 1))
            else:
                found.append([[_code(piece)]])
        if len(found) > 1 and max(map(len, found)) > 1:
            raise _not_a_factor("".join(term).strip())
        terms += found[0] if len(found) == 1 else [[code for (k,) in found for code in k]]
    return terms


class Parts(NamedTuple):
    main: str  # the response and the exogenous terms
    effects: Sequence[tuple[str, ...]] = ()  # for each absorbed effect, the code of its factors
    instrumented: tuple[str, str] | None = None  # the endogenous terms, and their instruments
    tail: str = ""  # all but the main part, from the first '|'

    def variables(self, columns: Sequence[str]) -> list[str]:
        """Those for which '.' may stand."""
        # An expression such as I(year // 10) leaves its column free to be a term.
        alone = [code for term in self.effects for code in term if _COLUMN.fullmatch(code)]
        taken = set(mentioned(" + ".join([*alone, *(self.instrumented or ())]), columns))
        return [name for name in columns if name not in taken]


def _first_stage(parts: list[str]) -> tuple[str, str] | None:
    """The two sides of ``d ~ z``, which may stand in brackets."""
    symbols = [part for part in parts if not part.isspace()]
    if len(symbols) == 1 and symbols[0][0] + symbols[0][-1] in ("()", "[]"):
        parts = outer_parts(symbols[0][1:-1])
    sides = ["".join(side).strip() for side in split_at(parts, "~")]
    if len(sides) > 2 or (len(sides) == 2 and not all(sides)):
        raise FormulaError(f"{''.join(parts).strip()[:200]!r} is no first stage. {INSTRUMENTS}")
    return (sides[0], sides[1]) if len(sides) == 2 else None


def _without_brackets(parts: list[str]) -> tuple[list[str], list[list[str]]]:
    """The parts without linearmodels' terms ``[d ~ z]``, and those terms."""
    kept, found = list[str](), []
    for place, part in enumerate(parts):
        if part[0] != "[" or not _first_stage([part]):
            kept.append(part)
            continue
        before, after = "".join(kept).rstrip(), "".join(parts[place + 1 :]).lstrip()
        if before[-1:] not in ("~", "+") or after[:1] not in ("", "+", "-"):
            raise FormulaError(f"{part[:200]} must be added as a term of its own. {INSTRUMENTS}")
        kept = [before[:-1]] if before[-1] == "+" else [before, " 1"]
        found.append([part])
    return kept, found


def split_formula(formula: str) -> Parts:
    if not isinstance(formula, str) or len(formula) > MOST_CHARACTERS:
        return Parts(formula)
    if "|" not in formula and formula.count("~") < 2:
        return Parts(formula)
    bar = _bar(parts := outer_parts(formula))
    main, pieces = _without_brackets(parts[:bar])
    pieces += [] if bar is None else split_at(parts[bar + 1 :], "|")
    stages = [sides for piece in pieces if (sides := _first_stage(piece))]
    absorbed = [piece for piece in pieces if not _first_stage(piece)]
    if len(stages) > 1 or len(absorbed) > 1:
        raise FormulaError(
            "A formula has one list of absorbed factors and one first stage at most. Write as in "
            "'y ~ x | firm + year | d1 + d2 ~ z1 + z2'."
        )
    if stages and absorbed and "".join(absorbed[0]).strip() == "0":  # fixest's way to say none
        absorbed = []
    terms = _terms(absorbed[0]) if absorbed else []
    distinct = {frozenset(term): tuple(dict.fromkeys(term)) for term in terms}
    if len(distinct) > _MOST_EFFECTS:
        raise FormulaError(f"At most {_MOST_EFFECTS} factors can be absorbed. Name fewer.")
    tail = "".join(
        f" | {text.strip()}" for text in [*map("".join, absorbed), *map(" ~ ".join, stages)]
    )
    return Parts("".join(main), list(distinct.values()), next(iter(stages), None), tail)


def spelt_out(formula: str, columns: Sequence[str]) -> str:
    """The whole formula, with its main part rewritten."""
    parts = split_formula(formula)
    return rewrite(parts.main, parts.variables(columns)) + parts.tail


def doubts_about_bars(formula: str) -> list[str]:
    """For a formula that absorbs nothing, although it has a '|' outside all brackets."""
    if "|" not in formula or "|" not in outer_parts(formula):
        return []
    return [
        "Beside a comparison '|' is Python's bitwise or, so no effects are absorbed. For fixed "
        "effects write as in 'y ~ I(year > 2005) | firm', and for a logical or I((a > 1) | b)."
    ]
