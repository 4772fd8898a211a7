"""Compile a factor's arithmetic: sums of any length, in which a boolean counts as 0 or 1."""

import ast
import copy
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols.formula._limits import MOST_OPERANDS

_STEP = 25  # operations compiled into one nested expression
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_COUNTING = (ast.Add, ast.Sub, ast.Pow, ast.FloorDiv, ast.Mod, ast.UAdd, ast.USub)
_METHODS = {"add", "radd", "sub", "rsub", "subtract"}
# NumPy gives these the right answer for booleans, as a boolean or otherwise.
_BOOLEAN_UFUNCS = {
    *("multiply", "maximum", "minimum", "fmax", "fmin", "absolute", "invert"),
    *("bitwise_and", "bitwise_or", "bitwise_xor"),
    *("floor", "ceil", "trunc"),
}


class Chain(ast.expr):
    """Binary operations applied from the left. Python nests them, too deeply for recursion."""

    _fields = ("operands", "operators")
    operands: list[ast.expr]
    operators: list[ast.operator]


class _Flattener(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.expr) -> Chain:
        operands, operators = [], []
        while isinstance(node, ast.BinOp):
            operands.append(self.visit(node.right))
            operators.append(node.op)
            node = node.left
        if len(operands) >= MOST_OPERANDS:
            raise RecursionError
        chain = Chain()
        chain.operands, chain.operators = [self.visit(node), *operands[::-1]], operators[::-1]
        return chain


def parse(text: str) -> ast.expr:
    """Python's tree, with a ``Chain`` for each run of binary operations."""
    tree: ast.expr = _Flattener().visit(ast.parse(text, mode="eval").body)
    return tree


def _number(value: Any) -> Any:
    return value * 1 if getattr(getattr(value, "dtype", None), "kind", None) == "b" else value


def _counting(function: Any) -> Any:
    """NumPy would add booleans as a logical or, and take their exp or log in 16 bits."""
    if isinstance(getattr(function, "__self__", None), pd.Series) and function.__name__ in _METHODS:
        function = getattr(_number(function.__self__), function.__name__)
    elif not isinstance(function, np.ufunc) or function.__name__ in _BOOLEAN_UFUNCS:
        return function
    return lambda *args, **options: function(*map(_number, args), **options)


def _in_steps(value: Any, *steps: Callable[[Any], Any]) -> Any:
    for step in steps:
        value = step(value)
    return value


HELPERS = {"_number_": _number, "_counting_": _counting, "_in_steps_": _in_steps}


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def compiled(node: ast.expr, *, legacy: bool) -> CodeType:
    """It is run with ``HELPERS``. With ``legacy`` booleans follow NumPy's rules."""
    body = _lowered(node, counting=not legacy, logical=False)
    return compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")


def _lowered(node: Any, *, counting: bool, logical: bool) -> Any:
    """A copy that Python can compile. A ``logical`` value is an operand of ``&``, ``|`` or ``~``.

    A product of booleans is right as a boolean, and so is a sum that is used as a truth value.
    """
    if isinstance(node, list):
        return [_lowered(item, counting=counting, logical=False) for item in node]
    if not isinstance(node, ast.AST):
        return node
    if isinstance(node, Chain):
        return _lowered_chain(node, counting, logical)
    node = copy.copy(node)
    inverted = isinstance(getattr(node, "op", None), ast.Invert)
    for name, part in ast.iter_fields(node):
        setattr(node, name, _lowered(part, counting=counting, logical=inverted))
    if counting and isinstance(node, ast.UnaryOp) and isinstance(node.op, _COUNTING):
        node.operand = _call("_number_", node.operand)
    if counting and isinstance(node, ast.Call):
        node.func = _call("_counting_", node.func)
    return node


def _lowered_chain(chain: Chain, counting: bool, logical: bool) -> ast.expr:
    truths = [logical]  # whether each result, from the last to the first, is only a truth value
    for operator in reversed(chain.operators):
        passed_on = truths[-1] and isinstance(operator, ast.Add | ast.Mult)
        truths.append(passed_on or isinstance(operator, _LOGICAL))
    truths = truths[:0:-1]
    parts = [_lowered(chain.operands[0], counting=counting, logical=truths[0])]
    for place, (operator, truth) in enumerate(zip(chain.operators, truths, strict=True)):
        if place and place % _STEP == 0:
            parts.append(ast.Name("_so_far_", ast.Load()))
        pair = [parts[-1], _lowered(chain.operands[place + 1], counting=counting, logical=truth)]
        if counting and not truth and isinstance(operator, _COUNTING):
            pair = [_call("_number_", operand) for operand in pair]
        parts[-1] = ast.BinOp(pair[0], operator, pair[1])
    if len(parts) == 1:
        return parts[0]  # type: ignore[no-any-return]
    so_far = ast.arguments([], [ast.arg("_so_far_")], None, [], [], None, [])
    return _call("_in_steps_", parts[0], *(ast.Lambda(so_far, part) for part in parts[1:]))
