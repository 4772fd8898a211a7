"""One pass over the data for several jobs, each of which may see them through views of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from subsampled_ols.sources._base import Block, Source, T
from subsampled_ols.sources._view import View


class BlockJob(NamedTuple):
    source: Source
    function: Callable[[Block], Any]
    names: Sequence[str]

    def unwrapped(self) -> "BlockJob":
        """The same job on the source behind any views."""
        if isinstance(self.source, View):
            return BlockJob(*self.source.beneath(self.function, self.names)).unwrapped()
        return self


def _each(
    functions: Sequence[Callable[[Block], Any]], combine: Callable[[list[Any]], T], block: Block
) -> T:
    return combine([function(block) for function in functions])


def map_together(
    jobs: Sequence[BlockJob],
    combine: Callable[[list[Any]], T],
    rows: int,
    label: str,
    merge: Callable[[T, T], T] | None = None,
) -> Iterator[T]:
    """``combine`` is given all the jobs' results for a block. The rest is as in ``Source.map``."""
    sources, functions, names = zip(*(job.unwrapped() for job in jobs), strict=True)
    read = list(dict.fromkeys(name for each in names for name in each))
    source: Source = sources[0]
    return source.map(partial(_each, functions, combine), read, rows, label, merge)
