"""The compiled kernel. Every matrix that it takes is float64, with contiguous rows."""

from subsampled_ols.design._program import Instruction
from subsampled_ols.design._steps import Steps

def instruction_sets() -> tuple[str, ...]:
    """Those that this processor has, the fastest last."""

def sweep(steps: Steps, program: tuple[Instruction, ...], in_place: bool = False, /) -> None:
    """Build each tile of a block by the steps, and run the whole program on it.

    ``in_place`` spares a wide block the copy of its columns, if the program has only XM and X'u.
    """
