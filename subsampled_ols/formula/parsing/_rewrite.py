"""Turn the R habits and shorthands that we accept into patsy's own language."""

import ast
import itertools
import json
import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence

from subsampled_ols._helpers.messages import warn
from subsampled_ols.errors import FormulaError, FormulaWarning, InputTypeError
from subsampled_ols.formula._limits import MOST_CHARACTERS, MOST_COLUMNS, MOST_SYMBOLS

# A string that is never closed runs to the end, so that the text is scanned once.
_STRING = r"""(?:"(?:\\.|[^"\\])*+"?|'(?:\\.|[^'\\])*+'?)"""
_TOKEN = re.compile(rf"{_STRING}|`[^`]*`|\d[\w.]*|\w+|\.\d\w*|\s+|.", re.DOTALL)
_QUOTED = re.compile(rf"\bQ\(({_STRING})\)|({_STRING})")
_LONGEST_HINTED = 10_000  # characters
_OPENERS, _CLOSERS = ("(", "[", "{"), (")", "]", "}")


def is_bare(name: str) -> bool:
    """Whether Python reads the name as itself, unquoted."""
    same = unicodedata.normalize("NFKC", name) == name
    return name.isidentifier() and same and not keyword.iskeyword(name)


def quote(name: str) -> str:
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def spelt(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if is_bare(name) else quote(name)


def one_spelling(code: str) -> str:
    """The same text for a factor, however its columns and strings are quoted."""

    def respelt(found: re.Match[str]) -> str:
        try:
            text = ast.literal_eval(found[1] or found[2])
        except (SyntaxError, ValueError):
            return found[0]
        return repr(text) if found[2] else spelt(text)

    return _QUOTED.sub(respelt, code)


def _count_symbols(text: str) -> int:
    """Counting stops past the limit."""
    symbols = (found for found in _TOKEN.finditer(text) if not found[0].isspace())
    return sum(1 for _ in itertools.islice(symbols, MOST_SYMBOLS + 1))


def _too_long() -> FormulaError:
    return FormulaError(
        f"With '.' and quadratic() spelt out, the formula is past the limit of {MOST_SYMBOLS:,} "
        "names, numbers, operators and brackets. Use fewer terms, or pass arrays to SubsampledOLS."
    )


def require_short(rewritten: str) -> str:
    if _count_symbols(rewritten) > MOST_SYMBOLS:
        raise _too_long()
    return rewritten


def rewrite(formula: str, columns: Sequence[str]) -> str:
    """Expand backticks, ``^``, ``.`` and ``quadratic()``. Text in quotes is left alone."""
    if not isinstance(formula, str):
        raise InputTypeError(
            f"formula must be a string such as 'y ~ x', not a {type(formula).__name__}."
        )
    if len(formula) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MOST_CHARACTERS:,}. "
            "Write '.' for all other columns, or pass arrays to SubsampledOLS."
        )
    tokens = [_respell(token) for token in _TOKEN.findall(formula)]
    tokens = _expand_quadratic(_expand_dot(tokens, columns))
    return require_short("".join(tokens))


def _respell(token: str) -> str:
    if len(token) > 1 and token[0] == "`":
        return quote(token[1:-1])
    return " " if token.isspace() else "**" if token == "^" else token


def _neighbour(tokens: list[str], place: int, step: int) -> str:
    place += step
    while 0 <= place < len(tokens) and tokens[place] == " ":
        place += step
    return tokens[place] if 0 <= place < len(tokens) else ""


def mentioned(text: str, columns: Iterable[str]) -> list[str]:
    """The columns that some part of a formula names."""
    tokens = [_respell(token) for token in _TOKEN.findall(text)]
    used = {
        token
        for place, token in enumerate(tokens)
        if _neighbour(tokens, place, 1) != "(" and _neighbour(tokens, place, -1) != "."
    }
    if "Q" in tokens:
        used |= {quote(token[1:-1]) for token in tokens if re.fullmatch(_STRING, token)}
    return [name for name in columns if name in used or quote(name) in used]


def _expand_dot(tokens: list[str], columns: Sequence[str]) -> list[str]:
    dots = {
        place
        for place, token in enumerate(tokens)
        if token == "." and _neighbour(tokens, place, -1) in ("", *"~+-*/:(")
    }
    if not dots:
        return tokens
    left = tokens[: tokens.index("~")] if "~" in tokens else []
    used = set(mentioned("".join(left), columns))
    others = [name for name in columns if name not in used]
    if not others or len(others) > MOST_COLUMNS:
        raise FormulaError(
            f"'.' stands for {len(others):,} columns here; it must be 1 to {MOST_COLUMNS:,}. Name "
            "the terms instead."
        )
    names = list(map(spelt, others))
    if len(dots) * len(names) > MOST_SYMBOLS:
        raise _too_long()
    expanded, total = list(tokens), f"({' + '.join(names)})"
    calls: list[str] = []  # for each open bracket, the function whose arguments it is among
    for place, token in enumerate(tokens):
        if token in _OPENERS:
            before = _neighbour(tokens, place, -1)
            calls.append(before if before.isidentifier() else "".join(calls[-1:]))
        elif token in _CLOSERS:
            del calls[-1:]
        elif place in dots:
            expanded[place], called = total, "".join(calls[-1:])
            alone = _neighbour(tokens, place, -1) + _neighbour(tokens, place, 1) == "()"
            if called == "quadratic" and alone:
                expanded[place] = ", ".join(names)
            elif called not in ("", "I") and len(names) > 1:
                warn(
                    f"Inside {called}(), '.' is the sum of the other columns, not each of them. "
                    "For a term to each column, write the terms out.",
                    FormulaWarning,
                )
    return _TOKEN.findall("".join(expanded)) if "quadratic" in tokens else expanded


def _expand_quadratic(tokens: list[str]) -> list[str]:
    out: list[str] = []
    place = 0
    while place < len(tokens):
        called = tokens[place] == "quadratic" and _neighbour(tokens, place, 1) == "("
        if not called or _neighbour(tokens, place, -1) == ".":
            out.append(tokens[place])
            place += 1
            continue
        arguments, place = _arguments(tokens, tokens.index("(", place) + 1)
        if not all(arguments):
            raise FormulaError("quadratic() needs the numeric columns, as in quadratic(a, b).")
        # An argument with arithmetic in it is one variable, not several terms.
        single = [a if _is_single(a) else f"I({a})" for a in arguments]
        squares = " + ".join(f"I({argument}**2)" for argument in single)
        pairs = f"({' + '.join(single)})**2" if len(single) > 1 else single[0]
        out.append(f"({pairs} + {squares})")
    return out


def outer_parts(text: str) -> list[str]:
    """The symbols outside all brackets. A bracket with its contents counts as one."""
    parts: list[list[str]] = []
    depth = 0
    for token in _TOKEN.findall(text):
        if depth <= 0:
            parts.append([])
        parts[-1].append(token)
        depth += (token in _OPENERS) - (token in _CLOSERS)
    return list(map("".join, parts))


def _is_single(expression: str) -> bool:
    return {"+", "-", "*", "/"}.isdisjoint(outer_parts(expression)) and expression[0] != "("


def _arguments(tokens: list[str], place: int) -> tuple[list[str], int]:
    """The arguments of a call, and the place after its closing bracket."""
    arguments, depth = [""], 0
    for end, token in enumerate(tokens[place:], place + 1):
        if depth == 0 and token == ")":
            return [argument.strip() for argument in arguments], end
        depth += (token in _OPENERS) - (token in _CLOSERS)
        if depth == 0 and token == ",":
            arguments.append("")
        else:
            arguments[-1] += token
    raise FormulaError("The bracket of quadratic( is never closed. Add the ')'.")


def quoting_hint(formula: str, columns: Sequence[str]) -> str | None:
    """Advice, if the formula spells out a column whose name needs quoting."""
    if len(formula) > _LONGEST_HINTED:
        return None
    unquoted = re.sub(rf"{_STRING}|`[^`]*`", "", formula)
    for name in sorted(columns, key=len, reverse=True):
        if name.strip() and not is_bare(name) and name in formula:
            text = formula if re.search("['\"]", name) and f"`{name}`" not in formula else unquoted
            if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text):
                return f"Write the column {name!r} as `{name}` or {quote(name)}."
    return None
