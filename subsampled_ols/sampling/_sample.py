"""A weighted sample with known inclusion probabilities: all rows, a draw, or a plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import pandas as pd

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array, PerRow
from subsampled_ols.design import observed_rows, regressors_of
from subsampled_ols.errors import DataError
from subsampled_ols.formula import Design, Observed
from subsampled_ols.sampling._draws import Draw, by_priority, with_replacement
from subsampled_ols.sampling._gaps import Gaps
from subsampled_ols.sampling._groups import Groups, cluster_codes, cluster_column
from subsampled_ols.sampling._population import Population
from subsampled_ols.sampling._segments import SegmentDraw
from subsampled_ols.sampling.scoring._distribution import Summand
from subsampled_ols.sampling.scoring._methods import METHODS
from subsampled_ols.sampling.scoring._scheme import Scheme, full_as_fast
from subsampled_ols.sources import Block, Column

Aliases = tuple[Array, Array]  # the full data's dependent columns, and its null space


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """Rows that stand for n complete ones. ``population`` is there while the data are at hand."""

    design: Design
    n: int
    dropped: int
    response: str
    method: str
    r: int
    scheme: Scheme = Scheme("UNIF")  # noqa: RUF009 - it is frozen
    seed: int | None = None
    scores: str | None = None  # "exact" or "sketch"
    unreachable: int = 0  # rows of zeros, which the method never draws
    population: Population | None = None
    # If only some segments were read, then n and ``population`` are those of the rows read.
    segments: SegmentDraw = field(default_factory=SegmentDraw)
    remarks: Sequence[str] = ()  # for the summary
    chosen_as: str = "FULL"  # or "refined", "sample", "plan" or "whole clusters"
    supplied: bool = False  # whether it was drawn elsewhere, so that it has no seed

    held: ClassVar[bool] = False  # whether its rows are in memory

    @property
    def selection(self) -> tuple[str, ...]:
        """The stages by which the rows were chosen."""
        return ("share",) * self.partial + (self.chosen_as,)

    @property
    def partial(self) -> bool:
        return self.segments.read < self.segments.total

    @property
    def exact(self) -> bool:
        """Whether these are all the rows there are."""
        return self.selection in (("FULL",), ("refined",))

    @property
    def default_target(self) -> str:
        return METHODS[self.method].target if self.method in METHODS else "beta0"

    def all_rows(self, purpose: str) -> Population:
        if self.population is None:
            cure = "Call predict(data)" if "every row" in purpose else "Leave it out"
            raise DataError(
                f"{purpose} needs the full data, which a pickled or planned result does not hold. "
                f"{cure} or, if every row's response is known, fit again from the data."
            )
        return self.population

    def frame(self) -> pd.DataFrame:
        """A line for each distinct row, as users see it."""
        data = self.all_rows("Listing the rows of a FULL fit").data
        positions = data.positions()
        frame = pd.DataFrame(
            {"position": self.segments.in_data(positions)}, data.source.index(positions)
        )
        return frame.assign(count=1, expected=1.0, weight=1.0, certain=True)

    def clusters(self, ways: Sequence[PerRow]) -> Sequence[PerRow]:
        """The user's one or two ``groups``, in the form that this sample's covariances need."""
        return ways


def _described(population: Population) -> dict[str, Any]:
    data = population.data
    response = data.design.response.name if data.design.response else "y"
    absorbed = data.design.absorbed
    complete = data.n + (absorbed.singletons + absorbed.separated if absorbed else 0)
    sizes = {"n": data.n, "dropped": max(0, data.source.n_rows - data.source.n_empty - complete)}
    shared = {
        "population": population,
        "segments": population.segments,
        "remarks": population.remarks,
    }
    return {"design": regressors_of(data.design), "response": response, **shared, **sizes}


class Census(Sample):
    """Every complete row, with weight 1. It is streamed, never held."""

    @classmethod
    def of(cls, population: Population) -> Self:
        population.least_squares()  # its pass counts the complete rows
        return cls(method="FULL", r=population.data.n, **_described(population))

    @classmethod
    def refined(cls, population: Population, seed: int) -> Self:
        """For a fit that used all the rows, but never factored them."""
        described = _described(population)
        return cls(method="REFINED", chosen_as="refined", r=described["n"], seed=seed, **described)


@dataclass(frozen=True, kw_only=True, eq=False)
class Subsample(Sample):
    """Rows of the working design, in memory. A pickled result holds no more than this."""

    draw: Draw
    index: pd.Index
    x: Array
    y: Array  # NaN while there is no response
    prior: Array | float = 1.0  # the user's weights
    offset: Array | float = 0.0
    frequency: Array | float = 1.0
    unmeasured: int = 0  # planned rows whose response was treated as missing at random
    gaps: Gaps = field(default_factory=Gaps)
    full_as_fast: bool = False  # whether the exact fit would have cost about the same
    units: Array | None = None  # each row's cluster from 0 up, if whole clusters were drawn
    measured: Sequence[str] = ()  # the columns that were added to a plan's rows later
    # For a plan with instruments, whose x is projected on them: the regressors less that x, and
    # all rows of the first stage while they are at hand.
    unexplained: Array | None = None
    first_stage: Population | None = None
    unasked: bool = False  # whether the user named neither a method nor r
    held: ClassVar[bool] = True
    at_hand: ClassVar[bool] = False  # whether the response of every other row can be read

    @property
    def counts_certain_rows(self) -> bool:
        """Whether r includes them, as a plan's does."""
        return self.chosen_as != "sample"

    def unit_labels(self) -> Array | None:
        """Each row's label among the whole clusters that were drawn, where that is known."""
        return None

    def by_unit(self, values: Array) -> Array:
        """The sums of these rows over each cluster that was drawn, or else the rows themselves."""
        return values if self.units is None else sum_by(self.units, values)

    def frame(self) -> pd.DataFrame:
        columns = self.draw.columns() | {"position": self.segments.in_data(self.draw.position)}
        return pd.DataFrame(columns, index=self.index.copy(), copy=True)

    @property
    def observed(self) -> Observed:
        return Observed(self.y, self.prior, self.offset, self.frequency)

    def with_response(self, y: Array) -> "Subsample":
        """The same rows with another response, of which the data know nothing."""
        parts = {part.name: getattr(self, part.name) for part in fields(Subsample)}
        return replace(Subsample(**parts), y=y)

    def aliases(self) -> Aliases:
        """It may cost a pass, so it is asked for only if the sample lacks full rank."""
        exact = self.all_rows("Finding redundant columns").least_squares()
        return ~exact.kept, exact.null

    def clusters(self, ways: Sequence[PerRow]) -> Sequence[Array]:
        return [cluster_codes(self.labels(groups)) for groups in ways]

    def labels(self, groups: Any) -> Column:
        """Each row's cluster, as the user calls it."""
        if isinstance(groups, str):
            raise DataError(
                "A pickled result holds no columns. Pass groups as an array with a label for each "
                "row of .sample."
            )
        if hasattr(groups, "reindex") and not groups.index.equals(self.index):
            groups = groups.reindex(self.index)
        return cluster_column(groups, len(self.index), "sampled rows")


@dataclass(frozen=True, kw_only=True, eq=False)
class DrawnSample(Subsample):
    """Drawn from data that are still at hand."""

    population: Population
    at_hand = True

    @classmethod
    def of(
        cls,
        population: Population,
        scheme: Scheme,
        r: int,
        replace: bool,
        seed: int,
        summand: Summand | None = None,
    ) -> Self:
        """If the draw has to read the data again, the same pass adds up the ``summand``."""
        data, distribution = population.data, population.distribution(scheme)
        draw, block = distribution.last_draw.get((r, replace, seed)), None
        if draw is None:
            drawing = with_replacement if replace else by_priority
            draw, block = drawing(distribution, r, seed, summand=summand)
        if data.source.resident:
            distribution.last_draw = {(r, replace, seed): draw}
        return cls.of_draw(population, scheme, draw, r, seed, block)

    @classmethod
    def of_draw(
        cls,
        population: Population,
        scheme: Scheme,
        draw: Draw,
        r: int,
        seed: int,
        block: Block | None = None,
    ) -> Self:
        """``block`` holds the rows, if they have been read."""
        data, distribution = population.data, population.distribution(scheme)
        block = block or data.source.take(draw.position, data.rows.columns)
        x, observed = observed_rows(data.design, data.values(block))
        return cls(
            chosen_as="sample",
            method=scheme.method,
            r=r,
            seed=seed,
            scores="sketch" if distribution.scorer.sketched else "exact",
            unreachable=distribution.n_unreachable,
            full_as_fast=full_as_fast(data.design, scheme, distribution.scorer.sketched),
            scheme=scheme,
            draw=draw,
            index=data.source.index(draw.position) if block.index is None else block.index,
            x=x,
            y=observed.y,
            prior=observed.weight,
            offset=observed.offset,
            frequency=observed.frequency,
            **_described(population),
        )

    def for_response(self, population: Population, y: Array) -> Self:
        """The same draw, for another response with the same complete rows."""
        return replace(self, y=y, **_described(population))

    def labels(self, groups: Any) -> Column:
        data = self.population.data
        return Groups.open([groups], data).at(data, self.draw.position)
