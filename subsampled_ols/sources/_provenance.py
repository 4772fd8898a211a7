"""What a reader knows about a column that matters only for some uses of it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Provenance:
    codes: Mapping[Hashable, Any] = field(default_factory=dict)  # behind its value labels
    # The positions of rows that hold the sum of the others in their file, with its name.
    sums: Mapping[int, str] = field(default_factory=dict)
    # The spellings of each number that was written in several ways. It may read the file again.
    spellings: Callable[[], Sequence[Sequence[str]]] = list

    def __reduce__(self) -> tuple[object, ...]:
        return Provenance, (self.codes, self.sums)  # open files stay behind


UNKNOWN = Provenance()
