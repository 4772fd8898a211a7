"""A covariance of θ, and the request that it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from subsampled_ols._helpers.types import Array, PerRow
from subsampled_ols.errors import OptionError

CLUSTERED = ("cluster", "CR3")
ROBUST = ("HC0", "HC1", "HC2", "HC3")


@dataclass(frozen=True)
class PopulationMeat:
    """Sums over all rows, in the coordinates of one sample's θ."""

    sampling: Array  # V_sampling
    data: Array  # V_data
    per_draw: Array  # Σ u² xx'/π over the rows that are not certain
    plain: Array  # Σ u² xx' over the same rows
    curvature: Array  # Σ v xx' over all rows, if known; the sample's own is I
    gradient: Array | None = None  # Σ u x at the sample's estimate, if the pass gave it


@dataclass(frozen=True)
class Deletions:
    """What a pass over the segments that were read has shown, in the coordinates of θ."""

    steps: Array  # for each segment, how θ changes when it is left out
    # If all their rows were fitted: the default covariance that those would have alone.
    kind: str | None = None
    alone: Array | None = None
    too_skewed: Sequence[int] = ()  # the coefficients whose rows are too few for such residuals


@dataclass(frozen=True)
class Serial:
    """The options of a covariance over time. Without ``time`` a period is a row."""

    maxlags: int | None
    kernel: Callable[[int], Array]  # the weights of the lags from 0 to maxlags
    time: PerRow | None
    unit: PerRow | None
    correction: str  # "hac" for n/(n - k), "cluster" for that of clusters, or none
    restarts: bool = False  # whether ``time`` only says that a new unit starts where it falls


class Periods(NamedTuple):
    """What a covariance over time found."""

    number: int
    units: int
    maxlags: int
    df: int  # for tests, if they are fewer than the residual ones; otherwise 0
    spacing: str  # a sentence on how the periods were counted
    doubts: Sequence[str]
    severe: Sequence[str]


@dataclass(frozen=True)
class Request:
    """What inference was asked for, with what had to be read from the data for it."""

    target: str
    kind: str | None  # None for the default
    clusters: Sequence[PerRow] = ()  # one or two ways, as ``Sample.clusters`` gives them
    meat: PopulationMeat | None = None
    use_t: bool | None = None
    use_correction: bool = True  # statsmodels' two options for clusters
    df_correction: bool = True
    deletions: Deletions | None = None  # if only some segments were read, or whole clusters drawn
    groups: Sequence[PerRow] = ()  # the clusters as the user gave them; a pickle keeps none
    serial: Serial | None = None  # nor this

    @property
    def used_kind(self) -> str | None:
        """Clusters play no part in the error about the full-data estimate."""
        return None if self.kind in CLUSTERED and self.target == "ols" else self.kind

    @property
    def steps(self) -> Array:
        """Those of its deletions."""
        return cast(Deletions, self.deletions).steps

    def total(self, sampling: Array, data: Array) -> Array:
        return sampling if self.target == "ols" else sampling + data


@dataclass(frozen=True)
class Covariance:
    """The two parts are given separately only where they cannot be had from the sample."""

    kind: str
    total: Array
    parts: tuple[Array, Array] | None = None  # V_sampling and V_data
    clusters: int | None = None
    effective_clusters: Array | None = None  # for each coefficient
    shortfall: float = 0.0  # the population form over HC3, if chance does not explain it
    understated: Sequence[int] = ()  # the coefficients that this shortfall affects most
    replaced: Array | None = None  # the HC3 for which the default took the population form
    eventless: Sequence[int] = ()  # the coefficients whose rows have no residuals at all
    hidden: Sequence[int] = ()  # those that are significant in all the rows, but not here
    approximate: bool = False  # whether CR3 left some clusters out without refitting the effects
    periods: Periods | None = None


def features_of(kind: str | None, target: str | None, ways: int) -> set[str | None]:
    """A request's words in the table of what cannot be combined."""
    if target == "ols":  # which ignores any clusters
        return {kind, "target='full'"}
    return {kind, "two-way"} if ways > 1 else {kind}


def no_groups() -> OptionError:
    return OptionError(
        "cov_type='cluster' or 'CR3' needs groups=: a column's name, or a label for each row."
    )
