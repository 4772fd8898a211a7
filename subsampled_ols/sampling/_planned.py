"""A sample that is kept for later, and the part of it that one model can use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import nearest
from subsampled_ols._helpers.types import Array, Proxies
from subsampled_ols.errors import DataError
from subsampled_ols.sampling._draws import Draw
from subsampled_ols.sampling._gaps import PLACE, Gaps, gaps_follow
from subsampled_ols.sampling._groups import columns_in
from subsampled_ols.sampling._sample import Aliases, Subsample
from subsampled_ols.sources import Column


@dataclass(frozen=True)
class Study:
    """What a plan was told of the fit to come, besides its formula."""

    proxy: Proxies = field(default_factory=dict)
    # The estimator's name and settings; empty for least squares.
    model: Mapping[str, Any] = field(default_factory=dict)
    to_measure: Sequence[str] = ()  # given unless the only such column is the named response


@dataclass(frozen=True, eq=False)
class Earlier:
    """Rows that were measured before a plan was made, and what any row's chance of that was."""

    position: Array
    uniform: float = 0.0  # every row's chance, if it was the same
    plan: "PlannedSample | None" = (
        None  # or the plan that chose them; with neither, they are certain
    )
    shares: Sequence[float] = (1.0, 1.0)  # of its older and its newest rows that were measured


@dataclass(frozen=True, eq=False)
class Ratings:
    """What each rater said, from which the measurements were worked out."""

    table: pd.DataFrame  # its first two columns are the row's position and the rater
    rules: Mapping[str, str]  # "mean" or "majority", for each measured column


def wave_shares(kept: Array, new: Array, *, separate: bool) -> tuple[float, float]:
    """The shares of a plan's older and newest rows that were measured.

    They are taken to be one share unless they are ``separate``, or chance cannot explain the gap.
    """
    pooled = float(kept.mean())
    if new.all() or not new.any():
        return pooled, pooled
    older, newest = float(kept[~new].mean()), float(kept[new].mean())
    variance = pooled * (1 - pooled) * (1 / new.sum() + 1 / (~new).sum())
    return (older, newest) if separate or (older - newest) ** 2 > 9 * variance else (pooled, pooled)


@dataclass(frozen=True, kw_only=True, eq=False)
class PlannedSample(Subsample):
    """Kept for later, with all that fitting and extending need in place of the data."""

    rows: pd.DataFrame
    new: Array  # which rows the last extension added
    expanded: str  # the formula with '.' spelt out, since the data may gain columns
    named_response: str | None
    fingerprint: str
    aliased: Array
    alias_null: Array
    kept: Array | None = None  # which of the plan's rows these are, once some were left out
    cluster: str | None = None  # the column of ``rows`` that gives the ``units``
    study: Study = field(default_factory=Study)
    earlier: Earlier | None = None
    ratings: Ratings | None = None
    before: Array | None = None  # each row's chance of being in the plan before its newest rows
    previous_rate: float = 0.0  # that of the draw which the last extension enlarged

    @property
    def size(self) -> int:
        """What r was asked to be: the rows beyond the earlier ones, or the clusters."""
        if self.units is not None:
            return int(self.units.max()) + 1
        old = () if self.earlier is None else self.earlier.position
        return int(np.count_nonzero(~np.isin(self.draw.position, old)))

    @property
    def known_columns(self) -> list[str]:
        """Those of the design for which no proxy stood in."""
        return [name for name in self.design.columns if name not in self.study.proxy]

    @property
    def to_measure(self) -> list[str]:
        return list(self.study.to_measure or filter(None, [self.named_response]))

    def aliases(self) -> Aliases:
        return self.aliased, self.alias_null

    def labels(self, groups: Any) -> Column:
        names = columns_in(groups, self.rows.columns) if isinstance(groups, str) else []
        for name in (name for name in names if name not in self.rows):
            close = nearest(name, list(map(str, self.rows.columns)))
            raise DataError(f"The planned rows have no column {name!r}. {close}")
        if len(names) > 1:
            codes, labels = pd.MultiIndex.from_frame(self.rows[names]).factorize()
            codes[self.rows[names].isna().any(axis=1)] = -1
            return Column("label", codes, labels=labels.tolist())
        if (
            self.kept is not None
            and not hasattr(groups, "reindex")
            and np.shape(groups) == self.kept.shape
        ):
            groups = np.asarray(groups)[self.kept]
        return super().labels(self.rows[names[0]] if names else groups)

    def _gaps(self, judged: Array, unmeasured: Array, known: Mapping[str, Array]) -> Gaps:
        columns = dict(zip(self.design.names, self.x.T, strict=True)) | dict(known)
        columns[PLACE] = np.arange(len(judged))  # people stop before the end of a sheet
        table = np.column_stack([unmeasured, self.draw.expected, *columns.values()])[judged]
        if self.units is not None:
            means = pd.DataFrame(table).groupby(self.units[judged]).mean().to_numpy()
            if np.count_nonzero(means[:, 0] % 1) <= 1:  # whole clusters were left, as on our sheets
                table = means
        return gaps_follow(table[:, 0] > 0.5, table[:, 2:], table[:, 1], list(columns))

    def _measured_draw(self, shares: tuple[float, float]) -> Draw:
        """With each row's chance of being both planned and measured."""
        (older, newest), draw = shares, self.draw
        expected = draw.expected * newest
        if self.before is not None and older != newest:
            expected = expected + (older - newest) * self.before
        if self.earlier is None:
            return replace(draw, expected=expected)
        rate = max(float(np.count_nonzero(~draw.certain)), 1.0)  # as if it were one draw
        probability = ~draw.certain * draw.expected / rate
        return replace(draw, expected=expected, probability=probability, rate=rate)

    def unit_labels(self) -> Array | None:
        return self.labels(self.cluster).objects() if self.cluster else None

    def part(
        self, kept: Array, unmeasured: Array, known: Mapping[str, Array], **changes: Any
    ) -> Self:
        """The kept rows. Being measured is taken for a second, uniform stage of sampling.

        Its chance may differ between the older rows and the newest, whose sheet may be unfinished.
        """
        inside, weight = kept | unmeasured, self.draw.weight
        waves = self.new[inside] | (self.before is None)
        shares = wave_shares(kept[inside], waves, separate=self.earlier is not None)
        judged = (
            inside if shares[0] == shares[1] else inside & (self.new == (shares[1] < shares[0]))
        )
        n = max(round(self.n * weight[inside].sum() / weight.sum()), int(inside.sum()))
        rows = self.rows[kept]
        return replace(
            self,
            n=n,
            dropped=self.dropped + self.n - n,
            r=int(inside.sum()),
            draw=self._measured_draw(shares).take(kept),
            rows=rows,
            index=rows.index,
            kept=kept,
            units=None if self.units is None else pd.factorize(self.units[kept])[0],
            unmeasured=int(unmeasured.sum()),
            gaps=self._gaps(judged, unmeasured, known),
            full_as_fast=False,
            **changes,
        )
