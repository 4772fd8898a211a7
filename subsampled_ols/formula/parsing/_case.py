"""Let a formula name the columns of a file in another case than its header does."""

import builtins
import keyword
import re
from collections.abc import Iterator

from subsampled_ols._helpers.types import Named
from subsampled_ols.formula import _patsy
from subsampled_ols.sources import Source

_PART = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<mark>["'])(?P<quoted>[^"'\\]*)(?P=mark)\s*\)"""
    r"""|"[^"]*"|'[^']*'|(?P<call>(?<!\w)\w*+\()|(?P<close>\))"""
    r"""|(?P<word>[^\W\d]\w*+)(?!\s*(?:\(|=(?!=)))|\.\w*+(?!\()|\w+"""
)


def column_names(formula: str, scope: Named) -> Iterator[str]:
    """The words that can only be columns: within a call, a variable of the caller's comes first."""
    calls: list[bool] = []
    for part in _PART.finditer(formula):
        if part["call"]:
            calls.append(part["call"] != "(")
        elif part["close"]:
            calls = calls[:-1]
        elif name := part["ticked"] or part["quoted"]:
            yield name
        elif (name := part["word"]) and not keyword.iskeyword(name):
            known = name in scope or name in _patsy.BUILTINS or hasattr(builtins, name)
            if not (known and (any(calls) or formula.startswith(".", part.end()))):
                yield name


def match_case(formula: object, source: Source, scope: Named) -> None:
    if isinstance(formula, str):
        source.match_case(column_names(formula, scope))
