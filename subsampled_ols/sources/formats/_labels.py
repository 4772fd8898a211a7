"""Value labels. The code is a value's identity, and the label only its name."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import listing

# A column is a quantity if more than so many values lack a label, and few beside them have one.
_MOST_UNLABELLED = 10
_UNLABELLED_PER_LABEL = 4

Labels = Mapping[Any, str]  # by code, which is a number or text


class Labelled(NamedTuple):
    """A column in one file."""

    codes: Collection[Any]  # those that occur
    labels: Labels


@dataclass(frozen=True)
class Levels:
    names: Labels  # of the codes that occur, which ascend
    order: list[str]

    @classmethod
    def of(cls, column: Labelled, *, by_code: bool, apart: Collection[str] = ()) -> "Levels":
        """As in pandas they are sorted, unless ``by_code``. Names in ``apart`` gain their code."""
        names = {code: column.labels.get(code, str(code)) for code in sorted(column.codes)}
        names |= {code: f"{name} ({_shown(code)})" for code, name in names.items() if name in apart}
        bare = [name for code, name in names.items() if code not in column.labels]
        order = names.values() if by_code else [*bare, *sorted(names.values())]
        return cls(names, list(dict.fromkeys(order)))

    def applied(self, codes: pa.Array, *, ordered: bool) -> pa.DictionaryArray:
        found = pd.Index(list(self.names)).get_indexer(codes.to_numpy(zero_copy_only=False))
        places = pa.array(pd.Index(self.order).get_indexer(list(self.names.values())), pa.int32())
        return pa.DictionaryArray.from_arrays(
            places.take(pa.array(found, mask=found < 0)),
            pa.array(self.order, pa.string()),
            ordered=ordered,
        )


def _shown(code: object) -> object:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _pairs(labels: Labels) -> str:
    return listing(f"{_shown(code)}: {label}" for code, label in sorted(labels.items()))


def _shared(column: Labelled) -> list[str]:
    counts = Counter(column.labels.get(code, str(code)) for code in column.codes)
    return sorted(name for name, count in counts.items() if count > 1)


def read_labels(
    name: str, files: Sequence[Labelled], *, by_code: bool
) -> tuple[list[Levels] | None, list[str]]:
    """A column's levels in each file, or None if it keeps its values; and what is doubtful."""
    codes = {code: code for file in files for code in file.codes}  # one spelling of 2 and 2.0
    sets = [{codes[k]: v for k, v in file.labels.items() if k in codes and v} for file in files]
    merged = {code: label for labels in sets for code, label in labels.items()}
    if not merged:
        return None, []
    doubts, bare = [], len(codes) - len(merged)
    as_numbers = f"read_options={{'column_types': {{{name!r}: 'number'}}}}"
    if bare and not isinstance(next(iter(codes)), str):
        partly = f"has value labels for {_pairs(merged)}, but none for {bare:,} of its values."
        missing = "leave out with subset= any codes that mean missing"
        if bare > max(_MOST_UNLABELLED, _UNLABELLED_PER_LABEL * len(merged)):
            return None, [
                f"{partly} It was read as numbers, the labelled codes too. To say so yourself, "
                f"pass {as_numbers}, and {missing}. For levels, write C({name})."
            ]
        doubts.append(
            f"{partly} It was read as levels. For its numbers, pass {as_numbers}, and {missing}."
        )

    pairs = {pair for labels in sets for pair in labels.items()}
    if len(pairs) == len(merged):
        columns = [Labelled(codes, merged)]
    else:  # each file may number its own categories, as pandas does, so only labels can match
        columns = [
            Labelled([codes[code] for code in file.codes], labels)
            for file, labels in zip(files, sets, strict=True)
        ]
        if len({label for _, label in pairs}) == len(pairs):
            code, label = min(pairs - merged.items())
            doubts.append(
                f"has the code {_shown(code)!r} with the value label {label!r} in one file and "
                f"{merged[code]!r} in another, which were read as two levels. If the code says "
                f"which rows belong together, pass {as_numbers} and write C({name})."
            )
    shared = {label for column in columns for label in _shared(column)}
    levels = [Levels.of(column, by_code=by_code, apart=shared) for column in columns]
    if shared:
        renamed = (each.names[k] for each in levels for k in each.names if merged.get(k) in shared)
        doubts.append(
            "has several codes with the same value label. Each is a level, with its code in its "
            f"name: {listing(dict.fromkeys(renamed))}. If they mean the same, recode them."
        )
    return levels * (len(files) // len(levels)), doubts
