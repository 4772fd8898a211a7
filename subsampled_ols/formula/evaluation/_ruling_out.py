"""Which row groups a subset rules out, judged by the bounds of the columns that it compares.

A row with a missing value in any of the subset's columns is outside it, whatever the test. So the
bounds of the values that are present decide, for a negation too.
"""

import ast
import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.parsing import _arithmetic
from subsampled_ols.sources import Bounds, Column

_ORDERS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_LISTS = (list, tuple, set, frozenset, range, np.ndarray, pd.Series, pd.Index)
_SORTS: dict[str, tuple[type, ...]] = {
    "boolean": (bool, np.bool_),
    "text": (str,),
    "number": (int, float, np.integer, np.float32),
}
_EXACT = 2**53


class _Outcomes(NamedTuple):
    """For each row group, whether a test may be true in some row, and whether it may be false."""

    true: Any = True
    false: Any = True

    def negated(self) -> "_Outcomes":
        return _Outcomes(self.false, self.true)

    def both(self, other: "_Outcomes") -> "_Outcomes":
        return _Outcomes(self.true & other.true, self.false | other.false)

    def either(self, other: "_Outcomes") -> "_Outcomes":
        return _Outcomes(self.true | other.true, self.false & other.false)


_Test: TypeAlias = Callable[[Mapping[str, Bounds]], _Outcomes]
_Join: TypeAlias = Callable[[_Outcomes, _Outcomes], _Outcomes]
_JOINS: dict[type, _Join] = {ast.BitAnd: _Outcomes.both, ast.BitOr: _Outcomes.either}


def _unknown(bounds: Mapping[str, Bounds]) -> _Outcomes:
    return _Outcomes()


def _negated(test: _Test) -> _Test:
    return lambda bounds: test(bounds).negated()


def _joined(
    first: _Test, others: list[tuple[_Join, _Test]], bounds: Mapping[str, Bounds]
) -> _Outcomes:
    found = first(bounds)
    for join, test in others:
        found = join(found, test(bounds))
    return found


def _sort(values: Iterable[object]) -> str | None:
    """What all these values are. A test across sorts is left to the rows themselves."""
    found = {
        next((sort for sort, kinds in _SORTS.items() if issubclass(kind, kinds)), None)
        for kind in set(map(type, values))
    }
    return found.pop() if len(found) == 1 else None


def _comparable(column: Column, outwards: float) -> tuple[str | None, Any]:
    if column.kind == "time":
        return "time", pd.Series(column.values)
    values = column.objects() if column.kind == "label" else column.values
    sort = _sort(values if column.kind == "label" else values[:1])
    if sort != "number":
        return sort, values
    # A long key may be compared exactly or as a float, so its bound allows for both.
    values = values.astype(np.float64)
    return sort, np.where(np.abs(values) >= _EXACT, np.nextafter(values, outwards), values)


@dataclass
class _Comparison:
    """Of a column with a constant, or with several for ``ast.In``."""

    name: str
    test: type
    compute: Callable[[], Any]  # the constant, which most sources never ask for

    @cached_property
    def _constants(self) -> tuple[str | None, Any]:
        """Their sort, and their sorted values."""
        with suppress(Exception):  # the rows will raise it, under the subset's name
            value = self.compute()
            if isinstance(value, _LISTS) == (self.test is ast.In):
                values = list(value) if self.test is ast.In else [value]
                sort = _sort(values)
                return sort, np.sort(np.array(values, float if sort == "number" else object))
        return None, None

    def _judged(self, low: Column, high: Column) -> tuple[Any, Any]:
        """Whether the test may hold for some value, and whether it holds for all."""
        (sort, least), (_, most) = _comparable(low, -np.inf), _comparable(high, np.inf)
        (other, constants), test = self._constants, self.test
        if sort is None or constants is None or sort not in ("time", other):
            return True, False
        if test is ast.In and sort in ("time", "boolean"):
            return True, False  # pandas matches these by other rules than it compares them
        if test is ast.In:
            some = constants.searchsorted(most, "right") > constants.searchsorted(least, "left")
            return some, some & (least == most)
        [constant] = constants
        if test is ast.Eq:
            return (some := (least <= constant) & (most >= constant)), some & (least == most)
        if low.declared:
            return True, False  # categories have an order of their own
        ends = _ORDERS[test](least, constant), _ORDERS[test](most, constant)
        return ends[0] | ends[1], ends[0] & ends[1]

    def __call__(self, bounds: Mapping[str, Bounds]) -> _Outcomes:
        if self.name not in bounds:
            return _Outcomes()
        low, high, _ = bounds[self.name]
        true, false = np.ones((2, len(low)), bool)
        if (known := ~(low.missing() | high.missing())).any():
            # If the rows cannot be compared either, they will say so.
            with suppress(TypeError, ValueError, OverflowError):
                some, every = self._judged(low[known], high[known])
                true[known], false[known] = some, np.logical_not(every)
        return _Outcomes(true, false)


class Condition:
    """A subset's comparisons of a column with a constant. Any other part may be true or false."""

    def __init__(self, subset: Factor) -> None:
        self._subset, self._expression = subset, subset.expression
        self.compared: dict[str, None] = {}  # the columns
        self._test = self._parsed(_arithmetic.parse(self._expression.text))

    def __call__(self, bounds: Mapping[str, Bounds]) -> Array | bool:
        """For each row group, whether it may hold a row of the subset."""
        empty = (bounds[name].empty for name in self.compared if name in bounds)
        return reduce(operator.and_, map(np.logical_not, empty), self._test(bounds).true)

    def _parsed(self, node: ast.expr) -> _Test:
        match node:
            case _arithmetic.Chain() if all(type(op) in _JOINS for op in node.operators):
                first, *others = map(self._parsed, node.operands)
                joins = [_JOINS[type(op)] for op in node.operators]
                return partial(_joined, first, list(zip(joins, others, strict=True)))
            case ast.UnaryOp(ast.Invert(), operand):
                return _negated(self._parsed(operand))
            case ast.Compare(left, [test], [right]):
                return self._comparison(left, type(test), right)
            case ast.Call(ast.Attribute(column, "isin"), [values]):
                return self._leaf(column, ast.In, values)
            case ast.Call(ast.Name("I"), [inner]) if "I" not in self._expression.borrowed:
                return self._parsed(inner)
        return self._leaf(node, ast.Eq, ast.Constant(True))

    def _comparison(self, left: ast.expr, test: type, right: ast.expr) -> _Test:
        if self._column(left) is None:
            left, test, right = right, _MIRRORED.get(test, test), left
        if test is ast.NotEq:
            return _negated(self._leaf(left, ast.Eq, right))
        return self._leaf(left, test, right) if test in (ast.Eq, *_ORDERS) else _unknown

    def _leaf(self, column: ast.expr, test: type, other: ast.expr) -> _Test:
        name = self._column(column)
        # A subset that deals with missing values itself, as with isna, may want them.
        if name is None or name not in self._subset.strict or self._subset.orders.get(name):
            return _unknown
        if any(self._column(k) or getattr(k, "id", None) == "Q" for k in ast.walk(other)):
            return _unknown
        self.compared[name] = None
        code = _arithmetic.compiled(other, legacy=self._subset.legacy)
        names = self._expression.names | _arithmetic.HELPERS
        return _Comparison(name, test, lambda: eval(code, names))

    def _column(self, node: ast.AST) -> str | None:
        name = getattr(node, "id", None)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
            name = node.args[0].value if isinstance(node.args[0], ast.Constant) else None
        return name if isinstance(name, str) and name in self._expression.variables else None
