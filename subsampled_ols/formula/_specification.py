"""What the user asked to fit, before any data have been seen."""

from dataclasses import dataclass, field
from typing import NamedTuple

from subsampled_ols._helpers.checks import check_missing
from subsampled_ols._helpers.types import Named, PerRow


class Extras(NamedTuple):
    """What each row may have besides its terms. A field's name is called the extra's role."""

    weights: PerRow | None = None
    subset: PerRow | None = None
    offset: PerRow | None = None
    exposure: PerRow | None = None


@dataclass(frozen=True)
class Specification:
    formula: str
    scope: Named  # the caller's variables and functions, which the formula may use
    missing: str = "drop"
    extras: Extras = field(default_factory=Extras)

    def __post_init__(self) -> None:
        object.__setattr__(self, "missing", check_missing(self.missing))
