"""Arithmetic in the coefficients' names. The text is parsed and walked, and never run as code."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from subsampled_ols._helpers.messages import nearest
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS = {
    name: value
    for name, value in vars(np).items()
    if isinstance(value, np.ufunc)
    and value.signature is None
    and {"d->d", "dd->d"} & set(value.types)
}
_CONSTANTS = {"pi": np.pi, "e": np.e}
_MARK = "_coefficient_"

Arithmetic = Callable[[Array], Any]  # takes an array with a row for each coefficient


def _marked(text: str, names: Sequence[str]) -> str:
    """The text with an identifier for each coefficient. The longest name wins, as in patsy."""
    places = {"".join(name.split()): j for j, name in enumerate(names)}
    places |= {name: j for j, name in enumerate(names)}
    compact = "".join(text.split())
    present = [name for name in names if "".join(name.split()) in compact]
    patterns = [
        r"\s*".join(map(re.escape, "".join(name.split())))
        for name in sorted(present, key=len, reverse=True)
    ]

    def mark(match: re.Match[str]) -> str:
        name = match[0].strip("`")
        place = places.get(name, places.get("".join(name.split())))
        return match[0] if place is None else f"{_MARK}{place}"

    whole = "".join(rf"|(?<![\w.]){pattern}(?![\w.(])" for pattern in patterns)
    return re.sub(f"`[^`]+`{whole}", mark, text).replace("^", "**")


def _of_numpy(node: ast.expr) -> str | None:
    """``log`` for ``np.log`` and ``numpy.log``."""
    if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "numpy"):
        return node.attr
    return None


def _walk(node: ast.expr, names: Sequence[str]) -> Arithmetic:
    def applied(function: np.ufunc, *arguments: ast.expr) -> Arithmetic:
        parts = [_walk(argument, names) for argument in arguments]
        return lambda values: function(*(part(values) for part in parts))

    match node:
        case ast.Constant(value=int() | float() as number):
            return lambda _: np.float64(number)
        case ast.Name(id=name) if name.startswith(_MARK):
            place = int(name.removeprefix(_MARK))
            return lambda values: values[place]
        case ast.Name(id=name):
            raise ValueError(f"{name!r} is not a coefficient. {nearest(name, names)}")
        case ast.Attribute(attr=name) if _of_numpy(node) in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            return applied(_OPERATORS[type(operator)], operand)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return applied(_OPERATORS[type(operator)], left, right)
        case ast.Call(func=called, args=arguments, keywords=[]):
            function = _FUNCTIONS.get(_of_numpy(called) or getattr(called, "id", ""))
            if function is not None and function.nin == len(arguments):
                return applied(function, *arguments)
    raise SyntaxError


def arithmetic(text: str, names: Sequence[str]) -> tuple[Arithmetic, float]:
    """The function that an expression spells, and the number after any ``=``, or else 0."""
    left, equals, right = _marked(text, names).partition("=")
    try:
        if _MARK in text or _MARK not in left:
            _walk(ast.parse(left.replace(_MARK, "").strip(), mode="eval").body, names)
            raise SyntaxError
        function = _walk(ast.parse(left.strip(), mode="eval").body, names)
        if _MARK in right:
            raise ValueError("Only a number may follow =. Subtract the right side from the left.")
        null = _walk(ast.parse(right.strip() if equals else "0", mode="eval").body, names)
        return function, float(null(np.empty(0)))
    except ValueError as error:
        raise OptionError(f"Cannot read {text!r}. {error}") from None
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise OptionError(
            f"Cannot read {text!r}. An expression is made of the names in params.index, numbers, "
            "+ - * / ** and NumPy's elementwise functions, such as np.exp. Give several "
            "expressions as a list, and anything else as a function of params."
        ) from None
