"""A sample that is kept for later, and the part of it that one model can use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import nearest
from subsampled_ols._helpers.types import Array, Proxies
from subsampled_ols.errors import DataError
from subsampled_ols.sampling._gaps import PLACE, gaps_follow
from subsampled_ols.sampling._sample import Aliases, Subsample
from subsampled_ols.sources import Column


@dataclass(frozen=True)
class Study:
    """What a plan was told of the fit to come, besides its formula."""

    proxy: Proxies = field(default_factory=dict)
    # The estimator's name and settings; empty for least squares.
    model: Mapping[str, Any] = field(default_factory=dict)
    to_measure: Sequence[str] = ()  # given unless the only such column is the named response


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
        if isinstance(groups, str) and groups not in self.rows:
            names = list(map(str, self.rows.columns))
            raise DataError(f"The planned rows have no column {groups!r}. {nearest(groups, names)}")
        if (
            self.kept is not None
            and not hasattr(groups, "reindex")
            and np.shape(groups) == self.kept.shape
        ):
            groups = np.asarray(groups)[self.kept]
        return super().labels(self.rows[groups] if isinstance(groups, str) else groups)

    def part(
        self, kept: Array, unmeasured: Array, known: Mapping[str, Array], **changes: Any
    ) -> Self:
        """The kept rows. Being measured is taken for a second, uniform stage of sampling.

        Other rows that are not kept lie outside the model's population, which is then estimated.
        ``known`` holds further columns on which being measured might depend.
        """
        inside, weight = kept | unmeasured, self.draw.weight
        columns = dict(zip(self.design.names, self.x.T, strict=True)) | dict(known)
        columns[PLACE] = np.arange(len(kept))  # people stop before the end of a sheet
        x = np.column_stack(list(columns.values()))[inside]
        gaps = gaps_follow(unmeasured[inside], x, self.draw.expected[inside], list(columns))
        n = max(round(self.n * weight[inside].sum() / weight.sum()), int(inside.sum()))
        draw, rows = self.draw.take(kept), self.rows[kept]
        return replace(
            self,
            n=n,
            dropped=self.dropped + self.n - n,
            r=int(inside.sum()),
            draw=replace(draw, expected=draw.expected * kept[inside].mean()),
            rows=rows,
            index=rows.index,
            kept=kept,
            units=None if self.units is None else pd.factorize(self.units[kept])[0],
            unmeasured=int(unmeasured.sum()),
            gaps=gaps,
            full_as_fast=False,
            **changes,
        )
