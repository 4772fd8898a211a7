"""Recognise factors such as I(x**2) and I(x*z), which need not be computed before they are used."""

import ast
from functools import lru_cache

from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._transforms import BUILTINS
from subsampled_ols.sources import Block

_MOST_OPERANDS = 4
LARGEST_OPERAND = 1e75  # no product of that many can overflow


def _operands(node: ast.expr) -> list[str] | None:
    """Only what multiplying from the left gives to the last bit; x**3 is rounded otherwise."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.BinOp(ast.Name(name), ast.Pow(), ast.Constant(2)):
            return [name, name]
        case ast.BinOp(left, ast.Mult(), ast.Name(name)) if first := _operands(left):
            return [*first, name]
    return None


@lru_cache(maxsize=4096)
def _names(code: str) -> tuple[str, ...]:
    match ast.parse(code, mode="eval").body:
        case ast.Call(ast.Name("I"), [argument], []):
            names = _operands(argument) or []
            return tuple(names) if 1 < len(names) <= _MOST_OPERANDS else ()
    return ()


def monomial(factor: Factor, block: Block) -> tuple[str, ...]:
    """The columns whose product in floats the factor is; none if it is anything else."""
    if factor.code is None or factor.column is not None or not factor.widen:
        return ()
    names = _names(factor.code)
    if set(names) != set(factor.columns) or factor.expression.names.get("I") is not BUILTINS["I"]:
        return ()
    columns = [block.columns[name] for name in factor.columns]
    plain = all(c.kind in ("float", "integer") and c.values.ndim == 1 for c in columns)
    return names if plain else ()
