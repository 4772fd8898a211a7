"""The many ways in which people and spreadsheets write one label."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence

_SHORT_WORD = 4
_FEW_LABELS = 100
_TYPOGRAPHY = str.maketrans("\u2010\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "----''\"\"")
_LOOSE_MARKS = re.compile(r"[^\w\0](?:(?<!\d.)|(?!\d))")  # any mark that is not between digits
_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d_])[ ._-]+(?=[^\W\d_])")


# What a spreadsheet shows for a formula that failed.
FAILED_FORMULAS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#N/A", "#SPILL!", "#CALC!"),
    *("#ERROR!", "Err:502", "#WERT!", "#NV", "#BEZUG!", "#VALEUR!"),
)
ERROR_CELLS = (*FAILED_FORMULAS, "?", "??", "???")  # with what a person writes who cannot tell
_ANSWERS = {
    **dict.fromkeys(["yes", "y", "true", "t", "1", "1.0", "positive", "ja", "oui", "wahr"], True),
    **dict.fromkeys(
        ["no", "n", "false", "f", "0", "0.0", "negative", "nein", "non", "falsch"], False
    ),
}
_WORDS = {word for word in _ANSWERS if word.isalpha() and len(word) > 1}
NO_ANSWERS = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "missing")


def plain(label: Hashable) -> str:
    """A label without what differs between two people's typing of it.

    Signs and digits stay, since they tell 'A+' from 'A-', and so do the accents of short words.
    """
    if isinstance(label, float):  # 0.1 + 0.2 is not 0.3
        return f"{label:.0f}" if label.is_integer() else f"{label:.14g}"
    if not isinstance(label, str):
        return str(label).casefold()
    text = unicodedata.normalize("NFKD", label.casefold()).casefold().translate(_TYPOGRAPHY)
    text = " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())
    unaccented = "".join(c for c in text if not unicodedata.combining(c))
    if unaccented.isascii() and len(unaccented) > _SHORT_WORD:
        text = unaccented
    return _BETWEEN_WORDS.sub("", text.rstrip(".,;: ") or text)


def answer(label: Hashable) -> bool | None:
    """Whether a label says yes or no; None if it says neither."""
    return _ANSWERS.get(plain(label))


def alike(labels: Iterable[Hashable]) -> list[list[Hashable]]:
    """The labels in groups that seem to mean the same."""
    labels = sorted(labels, key=repr)
    answers = [answer(label) for label in labels]
    # Only among other answers does 'y' or '1' mean yes.
    words = {said for k, said in zip(labels, answers, strict=True) if plain(k) in _WORDS}
    yes_or_no = len(words) == 2 or (answers.count(None) <= 1 and {True, False} <= set(answers))
    groups: dict[str, list[Hashable]] = {}
    for label, said in zip(labels, answers, strict=True):
        key = str(said) if yes_or_no and said is not None else plain(label)
        groups.setdefault(key, []).append(label)
    return [group for _, group in sorted(groups.items())]


def twins(labels: Collection[Hashable]) -> list[list[Hashable]]:
    """The groups of several labels that seem to mean the same, among millions if need be."""
    if len(labels) > _FEW_LABELS:
        labels = _similar([label for label in labels if isinstance(label, str | float)])
    return [group for group in alike(labels) if len(group) > 1]


def _similar(labels: list[str | float]) -> list[Hashable]:
    """Those that share their letters and numbers with another. As one text they are soon done."""
    texts = (k.replace("\0", "") if isinstance(k, str) else plain(k) for k in labels)
    text = "\0".join(texts).replace("_", "-").casefold()
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text).casefold().translate(_TYPOGRAPHY)
    keys = _LOOSE_MARKS.sub("", text).split("\0")
    if len(set(keys)) == len(keys):
        return []
    counts = Counter(keys)
    return [label for label, key in zip(labels, keys, strict=True) if counts[key] > 1]


def told_apart(groups: Sequence[Sequence[Hashable]]) -> str:
    """The first few, with escapes if their labels would look the same on the screen."""

    def shown(labels: Sequence[Hashable]) -> str:
        composed = {unicodedata.normalize("NFKC", repr(label)) for label in labels}
        show = ascii if len(composed) < len(labels) else repr
        return " and ".join(show(label)[:80] for label in labels[:4])

    more = f"; and {len(groups) - 4:,} more such" if len(groups) > 4 else ""
    return "; ".join(map(shown, groups[:4])) + more
