"""Read the absorbed factors that follow '|', as in ``y ~ x | firm + region^year``."""

import re

from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._limits import MOST_CHARACTERS
from subsampled_ols.formula.parsing._rewrite import outer_parts, rewrite

# With one of these beside it, '|' is Python's own operator.
_LOOSER = {"<", ">", "=", "and", "or", "not", "if", "in", "is"}
_BETWEEN_FACTORS = {"~", "+", "-", "*", "/", ":", "^"}
_FACTOR = re.compile(r"`[^`]*`|[^\W\d][\w.]*\s*(\(\))?")  # a name, or a call
_MOST_EFFECTS = 20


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
    if {"|", "~"} & set(parts):
        raise FormulaError(
            "'|' and '~' can only be used once, and instruments are not supported. Write as in "
            "'y ~ x | firm + year'; for instruments use linearmodels or pyfixest."
        )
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


def split_effects(formula: str) -> tuple[str, list[tuple[str, ...]]]:
    """The formula up to '|', and for each absorbed effect the code of its factors."""
    if not isinstance(formula, str) or "|" not in formula or len(formula) > MOST_CHARACTERS:
        return formula, []
    if (bar := _bar(parts := outer_parts(formula))) is None:
        return formula, []
    terms = _terms(parts[bar + 1 :])
    distinct = {frozenset(term): tuple(dict.fromkeys(term)) for term in terms}
    if len(distinct) > _MOST_EFFECTS:
        raise FormulaError(f"At most {_MOST_EFFECTS} factors can be absorbed. Name fewer.")
    return "".join(parts[:bar]), list(distinct.values())


def doubts_about_bars(formula: str) -> list[str]:
    """For a formula that absorbs nothing, although it has a '|' outside all brackets."""
    if "|" not in formula or "|" not in outer_parts(formula):
        return []
    return [
        "Beside a comparison '|' is Python's bitwise or, so no effects are absorbed. For fixed "
        "effects write as in 'y ~ I(year > 2005) | firm', and for a logical or I((a > 1) | b)."
    ]
