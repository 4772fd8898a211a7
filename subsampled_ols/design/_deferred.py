"""A vector with a number for each row, which is not computed until something needs it.

NumPy's arithmetic on it is only recorded. So an estimator's formulas are written once, for arrays,
and the kernel can still run them on each tile while that is in the cache. Whatever the kernel
cannot do makes the vector an array first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._program import Node, Op, Operand

_NEUTRAL = {Op.ADD: 0.0, Op.MULTIPLY: 1.0}


def _node(op: Op, *inputs: Operand) -> Node:
    """Weights of 1 and offsets of 0 cost nothing."""
    if op in _NEUTRAL:
        for value, other in (inputs, inputs[::-1]):
            if other == _NEUTRAL[op] and isinstance(value, Node):
                return value
    return Node(op, inputs)


def _power(base: Operand, exponent: Operand) -> Node | None:
    if exponent == 2:
        return _node(Op.MULTIPLY, base, base)
    if isinstance(exponent, float) and not exponent.is_integer():
        return _node(Op.EXP, _node(Op.MULTIPLY, _node(Op.LOG, base), exponent))
    return None


def _where(condition: Operand, chosen: Operand, other: Operand) -> Node:
    kept = _node(Op.KEEP, chosen, condition)
    if other == 0:
        return kept
    return _node(Op.ADD, kept, _node(Op.KEEP, other, _node(Op.SUBTRACT, 1.0, condition)))


def filled(value: float) -> Node:
    return _node(Op.ADD, float(value), 0.0)


# True and False are 1 and 0.
_CONDITIONS: dict[Any, Callable[..., Node]] = {
    np.less: partial(_node, Op.LESS),
    np.less_equal: partial(_node, Op.LESS_EQUAL),
    np.greater: lambda x, y: _node(Op.LESS, y, x),
    np.greater_equal: lambda x, y: _node(Op.LESS_EQUAL, y, x),
    np.isnan: lambda x: _node(Op.SUBTRACT, 1.0, _node(Op.LESS_EQUAL, x, x)),
    np.bitwise_and: partial(_node, Op.MULTIPLY),
    np.invert: partial(_node, Op.SUBTRACT, 1.0),
}
_RECORDED: dict[Any, Callable[..., Node | None]] = {
    **_CONDITIONS,
    **{getattr(np, op.name.lower()): partial(_node, op) for op in list(Op)[: Op.MAXIMUM + 1]},
    **{
        getattr(np, op.name.lower()): partial(_node, op)
        for op in (Op.ABSOLUTE, Op.SQRT, Op.EXP, Op.LOG)
    },
    np.negative: partial(_node, Op.MULTIPLY, -1.0),
    np.reciprocal: partial(_node, Op.DIVIDE, 1.0),
    np.square: lambda x: _power(x, 2.0),
    np.power: _power,
    np.clip: lambda x, low, high: _node(Op.MINIMUM, _node(Op.MAXIMUM, x, low), high),
    np.where: _where,
    np.ones_like: lambda _: filled(1),
    np.zeros_like: lambda _: filled(0),
    np.full_like: lambda _, value: filled(value),
}


def operand(value: Any) -> Operand:
    if isinstance(value, Deferred):
        return value.node
    if isinstance(value, float) or np.ndim(value) == 0:
        return None if value is None else float(value)
    return Node(Op.TAKE, arrays=(np.require(value, np.float64, ["C", "A"]),))


def _computed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_computed, value))
    return np.asarray(value) if isinstance(value, Deferred) else value


class Deferred(NDArrayOperatorsMixin):
    """``compute`` makes an array of a node."""

    __slots__ = ("_compute", "_condition", "node", "shape")
    ndim = 1

    def __init__(
        self, node: Node, size: int, compute: Callable[[Node], Array], *, condition: bool = False
    ) -> None:
        self.node, self.shape, self._compute, self._condition = node, (size,), compute, condition

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        values = self._compute(self.node)
        return values.astype(dtype or (bool if self._condition else float), copy=bool(copy))

    def _apply(self, function: Callable[..., Any], inputs: Any, options: dict[str, Any]) -> Any:
        (out,) = options.get("out", (None,)) if isinstance(function, np.ufunc) else (None,)
        plain = not options.keys() - {"out"} and isinstance(out, Deferred | None)
        for value in inputs:
            plain &= isinstance(value, Deferred | float) or np.shape(value) in ((), self.shape)
        node = (
            _RECORDED[function](*map(operand, inputs)) if plain and function in _RECORDED else None
        )
        if not isinstance(out, Deferred):
            if node is None:
                return function(*_computed(inputs), **{k: _computed(v) for k, v in options.items()})
            return Deferred(node, len(self), self._compute, condition=function in _CONDITIONS)
        out.node = node or operand(function(*_computed(inputs)))  # type: ignore[assignment]
        return out

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self._apply(
            ufunc if method == "__call__" else getattr(ufunc, method), inputs, options
        )

    def __array_function__(self, function: Any, _: object, inputs: Any, options: Any) -> Any:
        return self._apply(function, inputs, options)


@dataclass(frozen=True)
class DeferredColumns:
    """Several such vectors side by side, of which one is taken as in ``matrix[:, 0]``."""

    columns: list[Deferred]

    def __getitem__(self, key: tuple[slice, int]) -> Deferred:
        return self.columns[key[1]]
