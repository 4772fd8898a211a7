"""Read a left side that names several responses, as in ``a + b``, ``cbind(a * b, a)``, ``C(g)``."""

import re
from typing import NamedTuple

from subsampled_ols._helpers.messages import listing
from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._limits import MOST_CHARACTERS
from subsampled_ols.formula.parsing._effects import is_name_or_call, split_at
from subsampled_ols.formula.parsing._rewrite import outer_parts

MOST_RESPONSES = 500
_DEEPEST = 20
_OPERATORS = {"-", "*", "**", "/", ":", "^"}
_NAMED = re.compile(r"(?s)\s*([^\W\d]\w*|`[^`]+`)\s*=(?!=)(.*)")


class Response(NamedTuple):
    label: str
    code: str  # as it would stand alone on the left
    classes_of: str | None = None  # the expression within C(), if each level is to be a response


class LeftSide(NamedTuple):
    text: str
    responses: list[Response]
    rest: str  # the formula from '~' on


class _NotResponsesError(Exception):
    """The ordinary parser has the last word on this left side."""


def _label(code: str) -> str:
    return code[1:-1] if re.fullmatch("`[^`]*`", code) else code


def _arguments(parts: list[str], function: str) -> list[str] | None:
    """None unless these parts are a call of that function."""
    match [part for part in parts if not part.isspace()]:
        case [name, call] if name == function and call[0] + call[-1] == "()":
            found = ["".join(each).strip() for each in split_at(outer_parts(call[1:-1]), ",")]
            return found[:-1] if found[1:] and not found[-1] else found
    return None


def _response(parts: list[str], classes: bool) -> Response:
    code, inner = "".join(parts).strip(), _arguments(parts, "C") if classes else None
    return Response(_label(code), code, inner[0] if inner else None)


def _argument(text: str, classes: bool) -> Response:
    """An argument of cbind() is arithmetic, and may have a name."""
    named = _NAMED.fullmatch(text)
    if not (code := named[2].strip() if named else text):
        raise FormulaError("cbind() lacks an argument. Write as in 'cbind(a, b / c) ~ x'.")
    parts = outer_parts(code)
    found = _response(parts, classes) if is_name_or_call(parts) else Response(code, f"I({code})")
    return found._replace(label=_label(named[1])) if named else found


def _responses(left: list[str], pairs: bool, classes: bool, depth: int = 0) -> list[Response]:
    found, terms = [], split_at(left, "+")
    for term in terms:
        text, symbols = "".join(term).strip(), [part for part in term if not part.isspace()]
        if not text or re.fullmatch(r"[\d.]+", text) or _OPERATORS.intersection(symbols):
            raise _NotResponsesError
        arguments = _arguments(term, "cbind")
        if len(symbols) == 1 and text[0] + text[-1] == "()" and depth < _DEEPEST:
            found += _responses(outer_parts(text[1:-1]), pairs, classes, depth + 1)
        elif arguments is None or (pairs and len(arguments) == 2):
            found.append(_response(term, classes))
        else:
            found += [_argument(argument, classes) for argument in arguments]
    return found


def split_responses(formula: str, *, pairs: bool, classes: bool) -> LeftSide | None:
    """None if there is one response at most.

    With ``pairs``, ``s + f`` and ``cbind(s, f)`` are one response's successes and failures. With
    ``classes``, ``C(g)`` stands for a response to each level.
    """
    if not isinstance(formula, str) or len(formula) > MOST_CHARACTERS:
        return None
    if "~" not in (parts := outer_parts(formula)):
        return None
    text = "".join(left := parts[: parts.index("~")])
    try:
        found = _responses(left, pairs, classes)
    except _NotResponsesError:
        return None
    bound = bool(re.search(r"\bcbind\s*\(", text))
    alone = len(found) == 1 and not found[0].classes_of
    if (alone and (not bound or found[0].code.startswith("cbind"))) or (
        pairs and len(found) == 2 and not bound
    ):
        return None
    return LeftSide(text, found, formula[len(text) :])


def require_distinct(labels: list[str]) -> None:
    if len(labels) > MOST_RESPONSES:
        raise FormulaError(
            f"The left of '~' gives {len(labels):,} responses, and the limit is {MOST_RESPONSES}. "
            "Fit fewer at once or, for the shares of classes, merge the rare ones."
        )
    if twice := [label for label in dict.fromkeys(labels) if labels.count(label) > 1]:
        raise FormulaError(f"{listing(twice)} is twice on the left of '~'. Name a response once.")
