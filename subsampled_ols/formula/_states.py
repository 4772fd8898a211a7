"""Learn the state of center(), bs() and their like from all rows."""

from functools import partial
from typing import Any

import numpy as np

from subsampled_ols.errors import DataError
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._expression import StatefulCall
from subsampled_ols.formula._factor import Factor, finite_arguments
from subsampled_ols.sources._base import SCAN_ROWS, Block, Source

_Job = tuple[Factor, int]  # a factor, and the number of one of its stateful calls


def _call(job: _Job) -> StatefulCall:
    factor, number = job
    assert factor.expression is not None
    return factor.expression.calls[number]


def _evidence(job: _Job, block: Block) -> Any:
    """What a transform needs from a block. As in patsy, holes in other terms do not matter."""
    factor, call = job[0], _call(job)
    block = Block(block.start, block.size, {name: block.columns[name] for name in call.columns})
    if strict := [name for name in call.columns if name in factor.strict]:
        holes = np.logical_or.reduce([block.columns[name].missing() for name in strict])
        block = block.take(np.flatnonzero(~holes)) if holes.any() else block
    if not block.size:
        return None
    with factor.blamed(block):
        args, kwargs = factor.run(call.code, block, **{call.variable: lambda *a, **k: (a, k)})
        args, kwargs, finite, _ = finite_arguments(call, args, kwargs)
        if not finite.any():
            return None
        summarise = getattr(call.kind, "summarise", None)
        return summarise(*args, **kwargs) if summarise else (args, kwargs)


def _all_evidence(jobs: list[_Job], block: Block) -> list[Any]:
    return [_evidence(job, block) for job in jobs]


def learn_states(factors: list[Factor], source: Source) -> None:
    """Fill in ``states``, in one pass for each depth to which transforms are nested."""
    everything = [(factor, number) for factor in factors for number in range(len(factor.states))]
    for factor, _ in everything:
        factor.widen = True
    for depth in sorted({_call(job).depth for job in everything}):
        jobs = [job for job in everything if _call(job).depth == depth]
        transforms = [_call(job).kind() for job in jobs]
        empty = set(range(len(jobs)))
        columns = columns_of([factor for factor, _ in jobs])
        for found in source.map(partial(_all_evidence, jobs), columns, SCAN_ROWS, "Transforms"):
            for place, (transform, evidence) in enumerate(zip(transforms, found, strict=True)):
                if evidence is None:
                    continue
                empty.discard(place)
                with jobs[place][0].blamed():
                    if hasattr(transform, "summarise"):
                        transform.absorb(*evidence)
                    else:
                        transform.memorize_chunk(*evidence[0], **evidence[1])
        for place, ((factor, number), transform) in enumerate(zip(jobs, transforms, strict=True)):
            if place in empty:
                raise DataError(
                    f"No row is complete: {factor.name} has no finite value to learn from. Leave "
                    "the term out, or fill in its column."
                )
            with factor.blamed():
                transform.memorize_finish()
            factor.states[number] = vars(transform)
