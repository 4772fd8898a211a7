"""The one module that knows patsy: it parses, orders terms, names columns and codes contrasts."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any, TypeAlias

import numpy as np
import patsy
import patsy.builtins
from patsy.categorical import _CategoricalBox
from patsy.parse_formula import parse_formula

from subsampled_ols._helpers.types import Array, Contrasts, Named
from subsampled_ols.errors import FormulaError, OptionError

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

Node: TypeAlias = patsy.infix_parser.ParseNode
TermNames = tuple[str, ...]  # the factors of a term; none for the intercept


def parse_tree(formula: str) -> Node:
    """Its root is '~'. A node has the ``type`` of its operator or operand, and ``args``."""
    try:
        return parse_formula(formula)
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot parse the formula: {str(error)[:600]}") from None
    except (SyntaxError, AssertionError, TokenError, ValueError) as error:
        raise FormulaError(f"Cannot parse the formula: {error}. Check its quotes.") from None


def code_of(node: Node) -> str:
    """A factor's code, spaced as in the names of columns."""
    code = node.token.extra
    try:
        return str(code if code.isidentifier() else patsy.EvalFactor(code).name())
    except (patsy.PatsyError, SyntaxError, AssertionError, TokenError, ValueError):
        raise FormulaError(f"The term {code[:200]!r} is not valid Python.") from None


def text_of(node: Node) -> str:
    return str(node.origin.relevant_code())


def operator_place(node: Node) -> int:
    return int(node.token.origin.start)


class Indicators:
    """The contrast of ``i()``: a dummy for every level but the references, whatever else is there.

    Without a reference, the first level is left out only if another term stands for it.
    """

    def __init__(self, *references: Any) -> None:
        listed = (k if isinstance(k, list | tuple | set | range) else [k] for k in references)
        self.references = [level for each in listed for level in each if level is not None]

    def _without(self, levels: Sequence[Hashable], references: Sequence[Hashable]) -> Any:
        kept = [place for place, level in enumerate(levels) if level not in references]
        return patsy.ContrastMatrix(np.eye(len(levels))[:, kept], [f"::{levels[k]}" for k in kept])

    def code_with_intercept(self, levels: Sequence[Hashable]) -> Any:
        return self._without(levels, self.references)

    def code_without_intercept(self, levels: Sequence[Hashable]) -> Any:
        return self._without(levels, self.references or levels[:1])


@dataclass(frozen=True)
class Coding:
    """What a call of ``C()`` asked for."""

    contrast: object = None
    levels: Sequence[Hashable] | None = None

    @property
    def fixed_size(self) -> bool:
        """Whether the contrast is a matrix, with a row for each level, used or not."""
        return isinstance(self.contrast, patsy.ContrastMatrix | np.ndarray | list | tuple)

    @property
    def absent_reference(self) -> Hashable | None:
        """The level that the contrast was told to leave out, if it is none of the levels."""
        wanted = getattr(self.contrast, "reference", getattr(self.contrast, "omit", None))
        ours = isinstance(self.contrast, patsy.Treatment | patsy.Sum) and isinstance(
            wanted, Hashable
        )
        return wanted if ours and wanted not in set(self.levels or ()) else None


def unbox(value: object) -> tuple[object, Coding | None]:
    if isinstance(value, _CategoricalBox):
        return value.data, Coding(value.contrast, value.levels)
    return value, None


def transform_class(function: object) -> Any:
    """The class behind a stateful transform such as ``bs``; None for anything else."""
    return getattr(function, "__patsy_stateful_transform__", None)


TENSOR_PRODUCT = transform_class(patsy.te)


def spline_size(kind: type, args: Sequence[Any], options: Named) -> tuple[Any, Any]:
    """About how many columns a call of one of patsy's splines asks for, and its degree."""
    if kind is TENSOR_PRODUCT:
        return math.prod(np.shape(x)[1] if np.ndim(x) > 1 else 1 for x in args), 0
    if kind not in map(transform_class, (patsy.bs, patsy.cr, patsy.cc)):
        return 0, 0
    given = {**dict(zip(("x", "df", "knots", "degree"), args, strict=False)), **options}
    knots = given.get("knots")
    columns = max(given.get("df") or 0, len(knots) if isinstance(knots, Sized) else 0)
    return columns, given.get("degree", 0) if kind is transform_class(patsy.bs) else 0


def stateful(kind: type) -> object:
    return patsy.stateful_transform(kind)


def refuses_pickling(value: object) -> bool:
    return getattr(type(value), "__getstate__", None) is patsy.util.no_pickling


def sorted_levels(labels: Iterable[Hashable]) -> list[Hashable]:
    return sorted(labels, key=patsy.util.SortAnythingKey)


class _StandIn:
    """A factor whose shape we know already, so patsy need not see the data."""

    origin = None

    def __init__(self, name: str, value: object) -> None:
        self._name, self._value = name, value

    def name(self) -> str:
        return self._name

    __repr__ = name

    def memorize_passes_needed(self, state: object, env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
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


def linear_constraint(given: Contrasts, names: Sequence[str]) -> tuple[Array, Array]:
    """L and q of the hypothesis Lβ = q, from any form that statsmodels takes."""
    try:
        constraint = patsy.constraint.linear_constraint(given, list(names))
    except RecursionError:
        raise OptionError(
            "The hypothesis is past the limit for text, which is about 400 terms or constraints "
            "in a row. Give its coefficients as a Series under the names in params.index, or as a "
            "matrix with a row for each constraint."
        ) from None
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise OptionError(
            f"Cannot read the hypothesis: {error}\nUse the names in params.index, as in "
            f"'{names[-1]} = 0', or a matrix with {len(names)} columns. For a ratio or another "
            "nonlinear function, use delta_method."
        ) from None
    return np.asarray(constraint.coefs), np.asarray(constraint.constants).ravel()
