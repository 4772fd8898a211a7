"""Learn the state of center(), bs() and their like from all rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subsampled_ols.errors import FormulaError, _TooFewRowsError
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._factor import Factor, finite_arguments
from subsampled_ols.formula._limits import MOST_SPLINE_COLUMNS, MOST_SPLINE_DEGREE
from subsampled_ols.formula.evaluation._extras import excluded_rows, extra_name
from subsampled_ols.formula.parsing._expression import StatefulCall
from subsampled_ols.sources import SCAN_ROWS, Block, Source

_FEW_ROWS = 256


class _Job(NamedTuple):
    factor: Factor
    number: int  # of one of its stateful calls

    @property
    def call(self) -> StatefulCall:
        return self.factor.expression.calls[self.number]


def _summary(job: _Job, block: Block) -> Any:
    """What a transform needs from a block. As in patsy, other terms do not limit its rows."""
    factor, call = job.factor, job.call
    block = Block(block.start, block.size, {name: block.columns[name] for name in call.columns})
    if strict := [name for name in call.columns if name in factor.strict]:
        missing = np.logical_or.reduce([block.columns[name].missing() for name in strict])
        block = block.take(np.flatnonzero(~missing)) if missing.any() else block
    if not block.size:
        return None
    with factor.blamed(block):
        args, kwargs = factor.run(block, call)
        _require_small(job, args, kwargs)
        args, kwargs, finite, _ = finite_arguments(call, args, kwargs)
        if not finite.any():
            return None
        summarise = getattr(call.kind, "summarise", None)
        return summarise(*args, **kwargs) if summarise else (args, kwargs)


def _require_small(job: _Job, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
    columns, degree = _patsy.spline_size(job.call.kind, args, kwargs)
    if columns > MOST_SPLINE_COLUMNS or degree > MOST_SPLINE_DEGREE:
        raise FormulaError(
            f"{job.factor.name[:200]} is past the limit for a spline, which is "
            f"{MOST_SPLINE_COLUMNS:,} columns or knots, and degree {MOST_SPLINE_DEGREE}. Ask "
            "for less."
        )


def _all_summaries(jobs: list[_Job], subset: Sequence[Factor], block: Block) -> list[Any]:
    if (excluded := excluded_rows(subset, block)) is not None:
        block = block.take(np.flatnonzero(~excluded))
    return [_summary(job, block) for job in jobs]


def learn_states(factors: list[Factor], source: Source) -> None:
    """Fill in ``states``, in one pass for each depth to which transforms are nested."""
    everything = [_Job(f, number) for f in factors for number in range(len(f.states))]
    subset = [factor for factor in factors if factor.name == extra_name("subset")]
    for factor, _ in everything:
        factor.widen = True
    for depth in sorted({job.call.depth for job in everything}):
        jobs = [job for job in everything if job.call.depth == depth]
        transforms = [job.call.kind() for job in jobs]
        empty = set(range(len(jobs)))
        columns = columns_of([factor for factor, _ in jobs] + subset)
        if any(job.call.kind is _patsy.TENSOR_PRODUCT for job in jobs):
            _all_summaries(
                jobs, subset, source.head(_FEW_ROWS, columns)
            )  # refuses a wide one sooner
        for found in source.map(
            partial(_all_summaries, jobs, subset), columns, SCAN_ROWS, "Transforms"
        ):
            for place, (transform, summary) in enumerate(zip(transforms, found, strict=True)):
                if summary is None:
                    continue
                empty.discard(place)
                with jobs[place].factor.blamed():
                    if hasattr(transform, "summarise"):
                        transform.absorb(*summary)
                    else:
                        transform.memorize_chunk(*summary[0], **summary[1])
        for place, ((factor, number), transform) in enumerate(zip(jobs, transforms, strict=True)):
            if place in empty:
                raise _TooFewRowsError(
                    f"No row is complete: {factor.name} has no finite value to learn from. Leave "
                    "the term out, or fill in its column."
                )
            with factor.blamed():
                transform.memorize_finish()
            factor.states[number] = vars(transform)
