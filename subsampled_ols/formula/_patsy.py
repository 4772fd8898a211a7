"""The one module that knows patsy: it parses, orders terms, names columns and codes contrasts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from patsy.categorical import _CategoricalBox
from patsy.desc import Evaluator, IntermediateExpr
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from subsampled_ols._messages import warn
from subsampled_ols._types import Array
from subsampled_ols.errors import FormulaError, FormulaWarning, OptionError
from subsampled_ols.formula._rewrite import MOST_COLUMNS

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

TermNames = tuple[str, ...]  # the factors of a term; none for the intercept


def too_wide(count: int, cause: str) -> FormulaError:
    return FormulaError(
        f"{cause} would give the design {count:,} columns or more; the limit is "
        f"{MOST_COLUMNS:,}. Use fewer terms, or merge rare levels."
    )


class _Evaluator(Evaluator):  # type: ignore[misc]
    """patsy's rules, applied in a loop: its own recursion ends at a few hundred terms."""

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if tree.type == "VALUE":
            return tree.token
        spine = []
        while len(tree.args) == 2 and tree.type != "~":
            spine.append(tree)
            tree = tree.args[0]
        value = super().eval(tree, require_evalexpr)
        added: list[Any] = []  # a run of plain terms is added at once, to stay linear
        for node in reversed(spine):
            if node.type == "+" and node.args[1].type in ("PYTHON_EXPR", ":"):
                added += self.eval(node.args[1]).terms
            else:
                value, added = self._apply(node, _extended(value, added)), []
        return _extended(value, added) if spine else value

    def _apply(self, node: Any, left: Any) -> Any:
        right, count = node.args[1], len(left.terms)
        if node.type == "**" and right.type == "NUMBER" and right.token.extra.isdecimal():
            power = int(right.token.extra)
            if count == 1 and power > 1:
                name = left.terms[0].name()
                warn(
                    f"In a formula {name}**{power} is {name} crossed with itself, which is just "
                    f"{name}. For the power write I({name}**{power}).",
                    FormulaWarning,
                )
            count = sum(math.comb(count, k) for k in range(1, min(power, count, 20) + 1))
        elif node.type in ("*", ":"):
            right = ParseNode("VALUE", self.eval(right), [], right.origin)
            count *= len(right.token.terms)
        if count > 2 * MOST_COLUMNS:
            raise too_wide(count // 2, f"The operator {node.type!r}")
        known = ParseNode("VALUE", left, [], node.args[0].origin)
        return super().eval(ParseNode(node.type, node.token, [known, right], node.origin))


def _extended(value: Any, terms: list[Any]) -> Any:
    if not terms:
        return value
    return IntermediateExpr(
        value.intercept, value.intercept_origin, value.intercept_removed, [*value.terms, *terms]
    )


def parse(formula: str) -> tuple[list[TermNames], list[TermNames]]:
    """The terms on the left and on the right."""
    try:
        model = _Evaluator().eval(parse_formula(formula), require_evalexpr=False)
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot parse the formula: {str(error)[:600]}") from None
    except (RecursionError, SyntaxError, AssertionError) as error:
        raise FormulaError(f"Cannot parse the formula: {error}. Simplify it.") from None
    if len(model.rhs_termlist) > MOST_COLUMNS:
        raise too_wide(len(model.rhs_termlist), "The formula")
    left, right = (
        [tuple(factor.name() for factor in term.factors) for term in terms]
        for terms in (model.lhs_termlist, model.rhs_termlist)
    )
    return left, right


@dataclass(frozen=True)
class Coding:
    """What a call of ``C()`` asked for."""

    contrast: Any = None
    levels: Sequence[Any] | None = None

    @property
    def fixed_size(self) -> bool:
        """Whether the contrast is a matrix, with a row for each level, used or not."""
        return isinstance(self.contrast, patsy.ContrastMatrix | np.ndarray | list | tuple)


def unbox(value: Any) -> tuple[Any, Coding | None]:
    if isinstance(value, _CategoricalBox):
        return value.data, Coding(value.contrast, value.levels)
    return value, None


def transform_class(function: Any) -> Any:
    """The class behind a stateful transform such as ``bs``; None for anything else."""
    return getattr(function, "__patsy_stateful_transform__", None)


def stateful(kind: type) -> Any:
    return patsy.stateful_transform(kind)


def refuses_pickling(value: Any) -> bool:
    return getattr(type(value), "__getstate__", None) is patsy.util.no_pickling


def sorted_levels(labels: Any) -> list[Any]:
    return sorted(labels, key=patsy.util.SortAnythingKey)


class _StandIn:
    """A factor whose shape we know already, so patsy need not see the data."""

    origin = None

    def __init__(self, name: str, value: Any) -> None:
        self._name, self._value = name, value

    def name(self) -> str:
        return self._name

    __repr__ = name

    def memorize_passes_needed(self, state: Any, env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._value


@dataclass(frozen=True)
class Subterm:
    """Adjacent products of one column from every factor, the first factor varying fastest."""

    factors: TermNames
    contrasts: dict[str, Array]  # levels by columns, for the categorical factors
    start: int
    width: int


def lay_out(
    terms: Sequence[TermNames], shapes: Mapping[str, int | Coding]
) -> tuple[list[str], dict[str, tuple[int, int]], list[Subterm]]:
    """Column names, each term's columns, and the subterms, from each factor's width or coding."""
    stand_ins = {
        name: _StandIn(
            name,
            np.zeros((1, shape))
            if isinstance(shape, int)
            else BUILTINS["C"]([], shape.contrast, shape.levels),
        )
        for name, shape in shapes.items()
    }
    listed = [patsy.Term([stand_ins[name] for name in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([listed], lambda: [{}], patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise FormulaError(
            f"Cannot code the formula's factors: {error}. Check the contrasts in C(); a level "
            "that occurs in no complete row cannot be the reference."
        ) from None
    subterms, start = [], 0
    for parts in info.term_codings.values():
        for part in parts:
            contrasts = {
                factor.name(): np.asarray(coded.matrix, dtype=float)
                for factor, coded in part.contrast_matrices.items()
            }
            names = tuple(factor.name() for factor in part.factors)
            subterms.append(Subterm(names, contrasts, start, part.num_columns))
            start += part.num_columns
    slices = {name: (part.start, part.stop) for name, part in info.term_name_slices.items()}
    return list(info.column_names), slices, [part for part in subterms if part.width]


def linear_constraint(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """L and q of the hypothesis Lβ = q, from any form that statsmodels takes."""
    try:
        constraint = patsy.constraint.linear_constraint(given, list(names))
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise OptionError(
            f"Cannot read the hypothesis: {error}\nUse the names in params.index, as in "
            f"'{names[-1]} = 0', or a matrix with {len(names)} columns."
        ) from None
    return np.asarray(constraint.coefs), np.asarray(constraint.constants).ravel()
