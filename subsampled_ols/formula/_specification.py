"""What the user asked to fit, before any data have been seen."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from subsampled_ols._helpers.checks import check_missing
from subsampled_ols._helpers.types import Named, PerRow
from subsampled_ols.formula.parsing._rewrite import mentioned


class Extras(NamedTuple):
    """What each row may have besides its terms. A field's name is called the extra's role."""

    weights: PerRow | None = None
    subset: PerRow | None = None
    offset: PerRow | None = None
    exposure: PerRow | None = None
    freq_weights: PerRow | None = None
    trials: PerRow | None = None  # behind a share; from a left side of successes and failures


WEIGHTS = ("weights", "freq_weights", "trials")  # the roles whose product is a row's weight


@dataclass(frozen=True)
class Specification:
    formula: str
    scope: Named  # the caller's variables and functions, which the formula may use
    missing: str = "drop"
    extras: Extras = field(default_factory=Extras)
    response: str | None = None  # a column that stands in for the left side
    beside: str = ""  # the whole left side, if the response is one of several

    def __post_init__(self) -> None:
        object.__setattr__(self, "missing", check_missing(self.missing))

    def others(self, columns: Sequence[str]) -> list[str]:
        """Those for which '.' may stand."""
        taken = set(mentioned(self.beside, columns))
        return [name for name in columns if name not in taken]

    def narrowed(self) -> Self:
        """With only the variables that it mentions, so that keeping it keeps no others alive."""
        text = " ".join(part for part in (self.formula, *self.extras) if isinstance(part, str))
        words = set(re.findall(r"\w+", unicodedata.normalize("NFKC", text)))
        return replace(self, scope={name: self.scope[name] for name in words if name in self.scope})
