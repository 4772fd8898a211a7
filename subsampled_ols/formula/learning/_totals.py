"""Warn of a file's rows that sum other rows, if the model would fit them."""

import numpy as np

from subsampled_ols._helpers.messages import counted, listing, warn
from subsampled_ols.errors import DataWarning, SubsampledOLSError
from subsampled_ols.formula._factor import Factor, looks_numeric
from subsampled_ols.formula.evaluation._evaluate import evaluate
from subsampled_ols.formula.evaluation._extras import excluded_rows, extra_name
from subsampled_ols.formula.evaluation._rows import CompleteRows
from subsampled_ols.formula.parsing._rewrite import quote
from subsampled_ols.sources import Block, Column, Source


def _leaves_out(subset: Factor, column: str, label: str) -> bool:
    if subset.columns != (column,):
        return column in subset.columns and label in subset.expression.texts
    row = Block(0, 1, {column: Column("label", np.zeros(1, int), labels=[label])})
    try:
        return excluded_rows([subset], row) is not None
    except SubsampledOLSError:  # the fit itself will say why
        return False


def _mixes_numbers(source: Source, name: str) -> bool:
    labels = source.head(100, [name]).columns[name].labels
    return 2 * sum(map(looks_numeric, labels)) >= len(labels) > 1


def warn_of_totals(source: Source, factors: list[Factor]) -> None:
    """Unless the subset leaves them out, or they lack a value that the model needs."""
    needed = {name for factor in factors for name in factor.strict}
    subsets = [factor for factor in factors if factor.name == extra_name("subset")]
    found = [
        part
        for part in source.totals
        if needed.isdisjoint(part.empty)
        and not any(_leaves_out(subset, part.column, part.label) for subset in subsets)
    ]
    count = sum(part.rows for part in found)
    if not 0 < count <= source.n_rows / 2:  # a sum has at least one part
        return
    labels: dict[str, dict[str, None]] = {}
    for part in found:
        labels.setdefault(part.column, {})[part.label] = None
    cure = "delete them"
    if any(name in needed and _mixes_numbers(source, name) for name in labels):
        spellings = ["NA", *dict.fromkeys(part.label for part in found)]
        cure += f", or pass read_options={{'na_values': {spellings}}}"
    elif all(name in source.names for name in labels):
        tests = (f"~{quote(k)}.fillna('').isin({list(values)})" for k, values in labels.items())
        cure += f", or pass subset={' & '.join(tests)!r}"
    warn(
        f"{found[0].file} has {counted(count)} labelled "
        f"{listing(dict.fromkeys(part.label for part in found))}, which were read as data. If "
        f"they sum other rows, {cure}.",
        DataWarning,
    )


def warn_of_sums(rows: CompleteRows, probed: Block) -> None:
    """Of rows whose numbers show them to be sums, though no label does."""
    found = {
        position: (name, file)
        for name, column in probed.columns.items()
        for position, file in column.provenance.sums.items()
    }
    if not found:
        return
    positions = np.array(sorted(found))
    kept = evaluate(rows.factors, rows.source.take(positions, rows.columns)).rows.positions()
    if len(kept):
        name, file = found[position := int(positions[kept[0]])]
        warn(
            f"In {file}, the value of {name!r} in one row is the sum of all the others, but that "
            f"row was read as data. It has the position {position:,}, counted from 0. If it is a "
            "total, delete it, or pass over it with 'skip_footer' or 'skip_after_header' in "
            "read_options.",
            DataWarning,
        )
