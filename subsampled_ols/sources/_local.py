"""Sources whose blocks are worked on by this process's threads."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols._helpers.threads import ordered_map, setting
from subsampled_ols.sources._base import Block, Source, T, join


def block_rows(wanted: int) -> int:
    return setting("SMOLS_BLOCK_ROWS", wanted)


class LocalSource(Source):
    @abstractmethod
    def blocks(self, names: Sequence[str], rows: int) -> Iterator[Block]:
        """Consecutive blocks of at most ``rows`` rows, cut alike on every call."""

    def head(self, rows: int, names: Sequence[str]) -> Block:
        parts = []
        for block in self.blocks(names, rows):
            parts.append(block)
            if block.start + block.size >= rows:
                break
        return join(parts).slice(0, rows)

    def map(
        self,
        function: Callable[[Block], T],
        names: Sequence[str],
        rows: int,
        label: str,
        merge: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        blocks = self.blocks(names, block_rows(rows))
        with progress_bar(label, self.n_rows) as advance:
            for size, result in ordered_map(lambda block: (block.size, function(block)), blocks):
                advance(size)
                yield result
