"""What the command prints."""

import json
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from subsampled_ols._helpers.attributing import attributed
from subsampled_ols._helpers.messages import counted, spreadsheet_safe
from subsampled_ols._helpers.types import Named
from subsampled_ols.results import BaseResults, SubsampledMultiResults
from subsampled_ols.sampling import DrawnSample


def say(kind: str, message: object) -> None:
    words = "".join(c if c.isprintable() else " " for c in str(message)).split()
    print(f"smols: {kind}: {' '.join(words)}", file=sys.stderr)


_COLUMNS = ["coef", "std_err", "statistic", "p_value", "ci_lower", "ci_upper"]


def _csv(table: pd.DataFrame) -> str:
    """A field is quoted only for the line breaks in the terminator, so write with both kinds."""
    pieces = table.to_csv(lineterminator="\r\n").removesuffix("\r\n").split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)


def _notes(results: BaseResults, unasked: bool) -> Iterator[str]:
    """What a bare table would not show."""
    sample = results._fit.sample
    if unasked and isinstance(sample, DrawnSample):
        drawn = f"A sample of {results.r:,} rows was fitted, with seed {results.seed}."
        yield f"{drawn} For the exact fit pass --method FULL."
    if (event := sample.design.event) is not None:
        yield f"The event is {sample.response} = {event!r}."
    if results.fraction < 1:
        yield f"{results.fraction:.2%} of the data were read, with seed {results.seed}."
    yield from sample.remarks


def _unmeasured(results: BaseResults) -> Iterator[str]:
    if count := getattr(results._fit.sample, "unmeasured", 0):
        yield f"The fit leaves out {counted(count, 'planned row')} with no measurement."


def render(
    results: BaseResults | SubsampledMultiResults, form: str, shown: Named, *, unasked: bool
) -> str:
    """``shown`` holds the options of ``summary``; ``unasked`` says that no sample was asked for."""
    if form == "text":
        return str(results.summary(**shown))
    fits = {"": results} if isinstance(results, BaseResults) else results._named
    for subject, note in attributed({k: _notes(fit, unasked) for k, fit in fits.items()}):
        say("note", subject + note)
    gaps = attributed({name: _unmeasured(fit) for name, fit in fits.items()})
    for note in [*results.warnings, *map("".join, gaps)]:
        warnings.warn(note, stacklevel=1)
    table = results.summary_frame(**shown)
    if isinstance(results, BaseResults):
        table = table.rename_axis("term")
    else:
        if form == "csv" and "response" in table:
            table["response"] = table["response"].map(spreadsheet_safe)
        table = table.set_index(list(table.columns[:2]))
    table = table.set_axis(_COLUMNS, axis=1)
    if form == "csv":  # a term starts with a name or a call, never with a spreadsheet's '='
        return _csv(table)
    cells = table.astype(object).where(np.isfinite(table), None)
    return json.dumps(cells.reset_index().to_dict("records"), indent=1)
