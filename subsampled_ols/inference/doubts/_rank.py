"""Coefficients that are NaN, and why."""

import re

import numpy as np

from subsampled_ols.fitting import hint_of_instruments
from subsampled_ols.inference._inference import Selection, names_of


def rank_notes(selection: Selection) -> list[str]:
    fit, estimate, notes = selection.fit, selection.fit.estimate, []
    if estimate.aliased.any():
        cause, cure = "are zero or depend exactly on earlier ones", selection.cure_for_aliases
        if fit.design.effects or fit.design.partialled:
            cause = "are explained by the absorbed effects, alone or with earlier columns"
            if any(
                re.search(r"::|\[.*:|:.*\[", k)
                for k in np.array(fit.design.names)[estimate.aliased]
            ):
                cure = "so that level is the reference. To choose it, write i(t, x, ref=k)"
            if fit.design.absorbed and fit.design.absorbed.separated:
                cause += ", once the separated rows are dropped"
        notes.append(
            f"These columns {cause}, so their coefficients are NaN: "
            f"{names_of(fit, estimate.aliased, 10)}. The others are those of the model without "
            f"them; {cure}.{hint_of_instruments(fit.design)}"
        )
    if estimate.sample_null.size:
        lost = np.isnan(fit.coefficients[0]) & ~estimate.aliased
        notes.append(selection.unidentified(names_of(fit, lost, 10)))
    return notes
