"""The many ways in which people and spreadsheets write one label."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

_SHORT_WORD = 4
_TYPOGRAPHY = str.maketrans("\u2010\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "----''\"\"")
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
