"""A sample that is kept for later, and the part of it that one model can use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import nearest
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sampling._gaps import gaps_follow
from subsampled_ols.sampling._sample import Aliases, Subsample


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
    measured: Sequence[str] = ()  # the columns of ``rows`` that were added later
    kept: Array | None = None  # which of the plan's rows these are, once some were left out

    def aliases(self) -> Aliases:
        return self.aliased, self.alias_null

    def _codes(self, groups: Any) -> Array:
        if isinstance(groups, str) and groups not in self.rows:
            names = list(map(str, self.rows.columns))
            raise DataError(f"The planned rows have no column {groups!r}. {nearest(groups, names)}")
        if (
            self.kept is not None
            and not hasattr(groups, "reindex")
            and np.shape(groups) == self.kept.shape
        ):
            groups = np.asarray(groups)[self.kept]
        return super()._codes(self.rows[groups] if isinstance(groups, str) else groups)

    @property
    def supplied(self) -> bool:
        """Whether it was drawn elsewhere, so that it has no formula and no positions."""
        return self.design.formula is None

    def part(
        self, kept: Array, unmeasured: Array, known: Mapping[str, Array], **changes: Any
    ) -> Self:
        """The kept rows. Being measured is taken for a second, uniform stage of sampling.

        Other rows that are not kept lie outside the model's population, which is then estimated.
        ``known`` holds further columns on which being measured might depend.
        """
        inside, weight = kept | unmeasured, self.draw.weight
        columns = dict(zip(self.design.names, self.x.T, strict=True)) | dict(known)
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
            unmeasured=int(unmeasured.sum()),
            gaps=gaps,
            full_as_fast=False,
            **changes,
        )
