"""The stored form of each record, shared by plan files and pickles."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeAlias, TypeVar

from subsampled_ols.formula import Design, Factor, Subterm
from subsampled_ols.sampling import Draw, Sample, Subsample

T = TypeVar("T")
Stored: TypeAlias = dict[str, Any]  # a record as a file holds it: builtins and arrays


class Schema(Generic[T]):
    """The keys in users' files, which never change. ``renamed`` maps keys to other attributes."""

    def __init__(self, kind: Callable[..., T], keys: str, /, **renamed: str) -> None:
        self._kind, self._attributes = kind, {key: key for key in keys.split()} | renamed
        self._defaults: Stored = {}

    def added(self, **defaults: object) -> Self:
        """Keys that came with a later version, and what their absence means."""
        self._attributes |= {key: key for key in defaults}
        self._defaults |= defaults
        return self

    def write(self, record: T) -> Stored:
        return {key: getattr(record, name) for key, name in self._attributes.items()}

    def arguments(self, stored: Stored) -> Stored:
        stored = {**self._defaults, **stored}
        return {name: stored[key] for key, name in self._attributes.items()}

    def read(self, stored: Stored, **others: object) -> T:
        return self._kind(**self.arguments(stored) | others)


FACTOR = Schema(Factor, "name columns code states levels width widen").added(
    legacy=True, orders={}, skips_errors=False
)
SUBTERM = Schema(Subterm, "factors contrasts start width")
DESIGN = Schema(Design, "formula names terms constant shift response_shift").added(event=None)
DRAW = Schema(Draw, "position count expected probability certain replace rate")
SAMPLE = Schema(Sample, "method n dropped r response seed scores unreachable")


def write_design(design: Design, write_factor: Callable[[Factor], Stored]) -> Stored:
    return DESIGN.write(design) | {
        "factors": list(map(write_factor, design.factors.values())),
        "subterms": list(map(SUBTERM.write, design.subterms)),
        "response": design.response and write_factor(design.response),
        "extras": {role: write_factor(factor) for role, factor in design.extras.items()},
    }


def read_design(stored: Stored, read_factor: Callable[[Stored], Factor]) -> Design:
    return DESIGN.read(
        stored,
        factors={factor.name: factor for factor in map(read_factor, stored["factors"])},
        subterms=list(map(SUBTERM.read, stored["subterms"])),
        response=stored["response"] and read_factor(stored["response"]),
        extras={role: read_factor(part) for role, part in stored.get("extras", {}).items()},
    )


def write_facts(sample: Sample) -> Stored:
    scheme = sample.scheme
    return SAMPLE.write(sample) | {
        "leverage_mix": scheme.leverage_mix,
        "focused": scheme.focus is not None,
        "residual_aware": scheme.residual_aware,
        "unmeasured": sample.unmeasured if isinstance(sample, Subsample) else 0,
    }
