"""Say once what holds for several fits, and name the fits for which only some of it holds."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

from subsampled_ols._helpers.messages import warn, withholding
from subsampled_ols.errors import DataError, FileError

K = TypeVar("K")
_MOST_NAMED = 20


def _subject(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"For {', '.join(names[:_MOST_NAMED])}{more}: "


def attributed(found: Mapping[str, Iterable[K]]) -> list[tuple[str, K]]:
    """Each distinct item with the words that name its fits; none if all the fits have it."""
    owners: dict[K, list[str]] = {}
    for name, items in found.items():
        for item in dict.fromkeys(items):
            owners.setdefault(item, []).append(name)
    listed = [("" if len(k) == len(found) else _subject(k), item) for item, k in owners.items()]
    return sorted(listed, key=lambda pair: bool(pair[0]))


class Attribution:
    """A context that gathers the warnings of several fits, and gives each once when it ends."""

    def __init__(self, names: Iterable[str]) -> None:
        self._found: dict[str, list[tuple[str, type[Warning]]]] = {name: [] for name in names}

    def __enter__(self) -> "Attribution":
        return self

    def __exit__(self, *_: object) -> None:
        for subject, (message, category) in attributed(self._found):
            warn(subject + message, category)

    @contextmanager
    def to(self, *names: str) -> Iterator[None]:
        """The work within concerns these fits."""
        with withholding() as withheld:
            try:
                yield
            except DataError as error:
                if len(names) < len(self._found) and not isinstance(error, FileError):
                    error.args = (f"{_subject(names)}{error}",)
                raise
            finally:
                for name in names:
                    self._found[name] += withheld
