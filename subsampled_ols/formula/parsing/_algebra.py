"""The terms for which a formula's operators stand.

The rules are patsy's. They are applied here in a loop and within limits, and whatever they would
pass over in silence is either honoured or reported.
"""

import ast
import difflib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

from subsampled_ols._helpers.messages import listing
from subsampled_ols.errors import FormulaError
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._limits import MOST_COLUMNS, MOST_FACTORS, too_wide
from subsampled_ols.formula._patsy import Node, TermNames
from subsampled_ols.formula.parsing._responses import split_responses
from subsampled_ols.formula.parsing._rewrite import one_spelling

_MOST_WORK = 1_000_000  # factors written into terms; the widest design needs under half

_ONE_TILDE = "'~' can only be used once, except for instruments, as in 'y ~ x | d ~ z'"
_Terms = dict[TermNames, TermNames]  # each term's factors as typed, under a key that sorts them


@dataclass(frozen=True)
class Model:
    response: str | None
    terms: list[TermNames]
    stray_zero: bool  # the intercept is there although a bracket or a product holds 0 or - 1
    warnings: list[str]
    pair: tuple[str, str] | None  # successes and failures, if the left side may mean those


@dataclass
class _Sum:
    terms: _Terms = field(default_factory=dict)
    intercept: bool | None = None  # None unless it was added or removed


def parse(
    formula: str, *, legacy: bool = False, pairs: bool = False, several: bool = False
) -> Model:
    """With ``legacy`` the terms are those of release 0.1.0, which are exactly patsy's.

    A left side that will not be computed may hold ``several`` responses.
    """
    tree = _patsy.parse_tree(formula)
    *left, right = tree.args
    algebra = _Algebra(legacy)
    try:
        text = formula[: _patsy.operator_place(tree)] if left else ""
        pair = _pair(left[0]) if left and pairs else None
        whole = pair or (several and split_responses(formula, pairs=False, classes=False))
        response = text.strip() if whole else _response(left[0], text) if left else None
        algebra.gone.add(algebra.key([response or ""]))  # '. - y' says nothing wrong
        found = algebra.evaluate(right)
    except RecursionError:
        raise FormulaError(
            "The formula's brackets are nested past the limit. Simplify it."
        ) from None
    intercept = found.intercept is not False
    terms = [*([()] if intercept else []), *found.terms.values()]
    if len(terms) > MOST_COLUMNS:
        raise too_wide(len(terms), "The formula")
    return Model(
        response, terms, intercept and algebra.stray_zero, [*algebra.warnings(found.terms)], pair
    )


def _pair(node: Node) -> tuple[str, str] | None:
    """The two parts of 's + f', as statsmodels writes it, or of R's 'cbind(s, f)'."""
    if node.type == "+" and [part.type for part in node.args] == ["PYTHON_EXPR"] * 2:
        return _patsy.code_of(node.args[0]), _patsy.code_of(node.args[1])
    if node.type == "PYTHON_EXPR":
        with suppress(SyntaxError):
            match ast.parse(_patsy.code_of(node), mode="eval").body:
                case ast.Call(ast.Name("cbind"), [first, second], []):
                    return ast.unparse(first), ast.unparse(second)
    return None


def _response(node: Node, text: str) -> str | None:
    """The one expression on the left. Operators there would drop parts of it, not compute it."""
    while node.args:
        others = [part for part in node.args if part.type != "ZERO"]
        if node.type == "+" and len(others) == 1:
            node = others[0]
        elif node.type == "**" and node.args[1].type == "ONE":
            node = node.args[0]
        else:
            break
    if node.type == "~":
        raise _invalid(_ONE_TILDE, node)
    if node.type in ("PYTHON_EXPR", "ZERO"):
        return _patsy.code_of(node) if node.type == "PYTHON_EXPR" else None
    raise FormulaError(
        f"The left of '~' must be one response, and a formula's operators do no arithmetic. To "
        f"compute the response, write I({text.strip()[:200]}). Only smols, smglm and smquantreg "
        "take several, joined by '+'. For successes and failures, use smglm with family='binomial'."
    )


def _signed_constant(node: Node) -> bool | None:
    """Whether 0 or 1, after any signs, adds the intercept; None for anything else."""
    negated = False
    while len(node.args) == 1 and node.type in ("+", "-"):
        negated, node = negated != (node.type == "-"), node.args[0]
    return (node.type == "ONE") != negated if node.type in ("ZERO", "ONE") else None


def _invalid(problem: str, node: Node) -> FormulaError:
    return FormulaError(f"Cannot parse the formula at {_patsy.text_of(node)[:200]!r}: {problem}.")


class _Algebra:
    def __init__(self, legacy: bool) -> None:
        self._legacy, self._work = legacy, 0
        self._spelling = str if legacy else cache(one_spelling)
        self._absent: list[str] = []  # terms that were to be removed, but were not there
        self._powers: dict[str, None] = {}  # warnings of terms crossed with themselves
        self.gone: set[TermNames] = set()
        self.stray_zero = False

    def key(self, factors: Iterable[str]) -> TermNames:
        return tuple(sorted(map(self._spelling, factors)))

    def warnings(self, terms: _Terms) -> Iterator[str]:
        yield from list(self._powers)[:6]
        if self._absent:
            close = _like(self._absent[0], terms)
            yield (
                f"'-' removes terms, but {listing(self._absent)} is not among those before it, so "
                f"nothing was removed. {f'The model has {listing(close)}. ' if close else ''}Spell "
                "the term as the model does; for a difference, write I(a - b)."
            )

    def _crossed_with_itself(self, terms: _Terms, step: Node, power: str) -> None:
        name = ":".join(*terms.values())
        typed = f"{name}**{power}" if step.type == "**" else f"{name}{step.type}{name}"
        meant = f"({name.replace(':', ' * ')})" if len(*terms) > 1 else name
        message = (
            f"In a formula {typed} is {name} crossed with itself, which is just {name}. For the "
            f"power write I({meant}**{power})."
        )
        self._powers[message] = None

    def evaluate(self, node: Node) -> _Sum:
        spine = []
        while len(node.args) == 2 and node.type != "~":
            spine.append(node)
            node = node.args[0]
        value = self._operand(node)
        for step in reversed(spine):
            if step.type in ("+", "-"):
                self._add(value, step)
            else:
                value = _Sum(self._cross(self._without_intercept(value, step), step))
            _require_few(value.terms, step)
        return value

    def _operand(self, node: Node) -> _Sum:
        if node.type == "PYTHON_EXPR":
            term = (_patsy.code_of(node),)
            return _Sum({self.key(term): term})
        if (intercept := _signed_constant(node)) is not None:
            return _Sum(intercept=intercept)
        if node.type == "+":
            return self.evaluate(node.args[0])
        problems = {
            "~": _ONE_TILDE,
            "-": "there is nothing to remove this from. For arithmetic, put it in I()",
        }
        number = "a number other than 0 and 1 is no term. For arithmetic, write as in I(x / 2)"
        raise _invalid(problems.get(node.type, number), node)

    def _add(self, left: _Sum, step: Node) -> None:
        adding, operand = step.type == "+", step.args[1]
        constant = _signed_constant(operand)
        if constant is not None and not (self._legacy and operand.args):
            left.intercept = constant == adding
            return
        right = self.evaluate(operand)
        if right.intercept:
            left.intercept = adding
        self.stray_zero |= adding and right.intercept is False
        if adding:
            for key, term in right.terms.items():
                left.terms.setdefault(key, term)
        else:
            for key, term in right.terms.items():
                if left.terms.pop(key, None) is None and key not in self.gone:
                    self._absent.append(":".join(term))
                self.gone.add(key)
        self._spend(len(right.terms))

    def _without_intercept(self, value: _Sum, step: Node) -> _Terms:
        if value.intercept:
            raise _invalid("the intercept cannot interact. For arithmetic, put it in I()", step)
        self.stray_zero |= value.intercept is False
        return value.terms

    def _cross(self, left: _Terms, step: Node) -> _Terms:
        if step.type == "**":
            return self._power(left, step)
        right = self._without_intercept(self.evaluate(step.args[1]), step)
        if len(left) == len(right) == 1 and set(*right) <= set(*left):
            self._crossed_with_itself(right, step, "2")
        if step.type == ":":
            return self._products(left.values(), right, step)
        if step.type == "/":  # nested within all the factors on the left together
            self._spend(sum(map(len, left)))
            together = tuple(dict.fromkeys(name for term in left.values() for name in term))
            return _union(left, self._products([together], right, step))
        return _union(left, right, self._products(left.values(), right, step))

    def _power(self, base: _Terms, step: Node) -> _Terms:
        text = _patsy.text_of(step.args[1]).lstrip("0") if not step.args[1].args else ""
        if not text.isdecimal():
            raise _invalid("'**' needs a positive whole number. For a power, put it in I()", step)
        if len(base) == 1 and text != "1":
            self._crossed_with_itself(base, step, text)
        terms, newest = dict(base), base
        for _ in range(1, min(int(text[:9]), len(base))):
            products = self._products(base.values(), newest, step)
            newest = {key: term for key, term in products.items() if key not in terms}
            terms |= newest
            _require_few(terms, step)
        return terms

    def _products(self, left: Iterable[TermNames], right: _Terms, step: Node) -> _Terms:
        products: _Terms = {}
        for first in left:
            for second in right.values():
                term = tuple(dict.fromkeys(first + second))
                if len(term) > MOST_FACTORS:
                    raise FormulaError(
                        f"The operator {step.type!r} makes an interaction of more than "
                        f"{MOST_FACTORS} factors, which is the limit. For arithmetic, use I()."
                    )
                self._spend(len(term) + 2)
                products.setdefault(self.key(term), term)
            _require_few(products, step)
        return products

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise FormulaError(
                f"The formula's operators make many times more terms than the limit of "
                f"{MOST_COLUMNS:,} columns allows. Use fewer interactions."
            )


def _like(absent: str, terms: _Terms) -> list[str]:
    """The terms that may have been meant: misspelt, or wrapped in a call such as C(g)."""
    names = {name.casefold(): name for name in map(":".join, terms.values()) if len(name) < 200}
    wrapped = [name for name in names if f"({absent.casefold()})" in name]
    close = wrapped or difflib.get_close_matches(absent.casefold()[:200], names, n=3)
    return [names[name] for name in close]


def _union(*parts: _Terms) -> _Terms:
    terms = dict(parts[0])
    for part in parts[1:]:
        for key, term in part.items():
            terms.setdefault(key, term)
    return terms


def _require_few(terms: _Terms, step: Node) -> None:
    if len(terms) > 2 * MOST_COLUMNS:  # half of them may yet be removed
        raise too_wide(len(terms), f"The operator {step.type!r}")
