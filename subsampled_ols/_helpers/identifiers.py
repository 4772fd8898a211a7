"""Warnings of labels that split one level in two, or of numbers that merge two in one."""

from collections.abc import Callable, Collection, Hashable, Sequence

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.spelling import FAILED_FORMULAS, told_apart, twins
from subsampled_ols.errors import DataWarning, FormulaWarning

_NO_VALUES = {"", " ", *FAILED_FORMULAS}


def warn_of_labels(
    subject: str,
    labels: Collection[Hashable],
    on_purpose: str,
    occurring: Callable[[set[Hashable]], set[Hashable]] = set,
) -> None:
    """``occurring`` picks the labels that some fitted row has, and is asked only in doubt."""
    groups, gaps = twins(labels), _NO_VALUES.intersection(labels)
    if not (groups or gaps):
        return
    present = occurring({*gaps, *(label for group in groups for label in group)})
    groups = [[label for label in group if label in present] for group in groups]
    if groups := [group for group in groups if len(group) > 1]:
        warn(
            f"{subject} has levels that are spelt almost alike, and each is fitted apart: "
            f"{told_apart(groups)}. If they are the same, recode them. If not, {on_purpose}.",
            FormulaWarning,
        )
    if gaps := gaps & present:
        warn(
            f"{subject} has empty text or a spreadsheet's error among its levels: "
            f"{listing(sorted(gaps))}. If that means missing, set it to None. If not, "
            f"{on_purpose}.",
            DataWarning,
        )


def warn_of_merged(subject: str, column: str, spellings: Sequence[Sequence[str]]) -> None:
    if spellings:
        warn(
            f"{subject} merges values that the file spells differently, since {column!r} was read "
            f"as numbers: {told_apart(spellings)}. To keep them apart, pass read_options="
            f"{{'column_types': {{{column!r}: 'text'}}}}; to accept this, give 'number' instead.",
            DataWarning,
        )
