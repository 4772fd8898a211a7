"""Arithmetic on a block's rows as a program, which the kernel runs on each tile in turn."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, NamedTuple, TypeAlias

from subsampled_ols._helpers.types import Array


class Op(IntEnum):
    """In the order of block.h. Each comment names the instruction's arrays, if it has any."""

    ADD = 0
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    LESS = auto()  # 1 or 0
    LESS_EQUAL = auto()
    KEEP = auto()  # the first operand where the second is not 0, and otherwise 0
    ABSOLUTE = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    TAKE = auto()  # an array with a number for each complete row
    STORE = auto()  # a row of such numbers for each slot, to be filled
    SUM = auto()  # one number, to be added to
    SCREEN = auto()  # a list and a tally of the rows whose data are NaN, or as large as the operand
    IMAGE = auto()  # M' of X M, and the same for the cells of the coded terms
    SQUARES = auto()  # M', the weights and the tables of a ``Quadratic``
    LENGTHS = auto()  # the sum of squares of as many columns as the operand says
    TRANSPOSED = auto()  # X'u for the dense columns and then the coded cells, to be added to
    GRAM = auto()  # a row of zeros for the pieces of X'WX
    GROUP = auto()  # each row's code, and a row of sums for each code
    GROUP_SQUARES = auto()  # the same
    COLUMN = auto()  # not an instruction: a slot that holds a value already


@dataclass(eq=False, slots=True)
class Node:
    """A value for each row, or ``count`` of them; or a sum over rows."""

    op: Op
    inputs: "tuple[Operand, ...]" = ()
    arrays: tuple[Array, ...] = ()
    count: int = 1
    place: int = 0  # of a COLUMN: among its input's values or, without one, the design's columns


Operand: TypeAlias = Node | float | None


class Instruction(NamedTuple):
    op: int
    target: int
    slots: int
    first: int | float | None  # a slot's number, or a constant
    second: int | float | None
    arrays: tuple[Array, ...]


_SUMS = frozenset([Op.STORE, Op.SUM, Op.SCREEN, Op.TRANSPOSED, Op.GRAM, Op.GROUP, Op.GROUP_SQUARES])


def in_order(outputs: Sequence[Node]) -> list[Node]:
    """These nodes and all that they need, each after its inputs."""
    found: dict[Node, None] = {}

    def visit(node: Node) -> None:
        for part in node.inputs:
            if isinstance(part, Node) and part not in found:
                visit(part)
        found[node] = None

    for output in outputs:
        visit(output)
    return list(found)


def compile_program(nodes: Sequence[Node], slots: int) -> tuple[tuple[Instruction, ...], int]:
    """The instructions, and the slots needed in all. Slots are reused, to stay in the cache.

    A STORE or a GROUP reads the slots from its second input on.
    """
    last_user = {part: node for node in nodes for part in node.inputs}
    places: dict[Operand, Any] = {}
    program, free = [], []
    for node in nodes:
        first, second, *_ = *[places.get(part, part) for part in node.inputs], None, None
        if node.op == Op.COLUMN:
            places[node] = node.place + (first or 0)
            continue
        for part in set(node.inputs):
            if isinstance(part, Node) and last_user[part] is node and part.op < Op.STORE:
                free.append(places[part])
        if node.op in _SUMS:
            target, second = second or 0, None
        elif free and node.count == 1:
            target = free.pop()
        else:
            target, slots = slots, slots + node.count
        places[node] = target
        program.append(Instruction(node.op, target, node.count, first, second, node.arrays))
    return tuple(program), slots
