"""What the command prints."""

import json
import sys
import warnings

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.types import Named
from subsampled_ols.results import BaseResults


def say(kind: str, message: object) -> None:
    words = "".join(c if c.isprintable() else " " for c in str(message)).split()
    print(f"smols: {kind}: {' '.join(words)}", file=sys.stderr)


_COLUMNS = ["coef", "std_err", "statistic", "p_value", "ci_lower", "ci_upper"]


def _csv(table: pd.DataFrame) -> str:
    """A field is quoted only for the line breaks in the terminator, so write with both kinds."""
    pieces = table.to_csv(lineterminator="\r\n").removesuffix("\r\n").split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)


def render(results: BaseResults, form: str, shown: Named) -> str:
    """``shown`` holds the options of ``summary``."""
    if form == "text":
        return str(results.summary(**shown))
    notes = results.warnings
    if unmeasured := getattr(results._fit.sample, "unmeasured", 0):
        notes.append(
            f"The fit leaves out {counted(unmeasured, 'planned row')} with no measurement."
        )
    if (event := results._fit.design.event) is not None:
        say("note", f"The event is {results._fit.sample.response} = {event!r}.")
    if results.fraction < 1:
        say("note", f"{results.fraction:.2%} of the data were read, with seed {results.seed}.")
    for remark in results._fit.sample.remarks:
        say("note", remark)
    for note in notes:
        warnings.warn(note, stacklevel=1)
    table = results.summary_frame(**shown).set_axis(_COLUMNS, axis=1).rename_axis("term")
    if form == "csv":  # a term starts with a name or a call, never with a spreadsheet's '='
        return _csv(table)
    cells = table.astype(object).where(np.isfinite(table), None)
    return json.dumps(cells.reset_index().to_dict("records"), indent=1)
