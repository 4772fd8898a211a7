"""A fit as builtins and arrays, so that pickles do not depend on our internal classes."""

from dataclasses import dataclass, fields
from typing import Any

from subsampled_ols.errors import DataError
from subsampled_ols.fitting._estimate import Estimate
from subsampled_ols.fitting._fit import Covariance, Evidence, Facts, Fit, Sample
from subsampled_ols.formula._design import Design
from subsampled_ols.sampling._draws import Draw

VERSION = 1


@dataclass(frozen=True)
class ModelDescription:
    """Stands in for the model of a result that has no data behind it."""

    formula: str | None
    endog_names: str
    exog_names: list[str]


def flat(record: Any) -> dict[str, Any]:
    return {part.name: getattr(record, part.name) for part in fields(record)}


def to_state(fit: Fit) -> dict[str, Any]:
    evidence, sample = fit.evidence, fit.evidence.sample
    return {
        "version": VERSION,
        "design": evidence.design.to_state(frozen=True),
        "facts": flat(evidence.facts),
        "estimate": flat(evidence.estimate),
        "sample": sample and flat(sample) | {"draw": flat(sample.draw)},
        "target": fit.target,
        "covariance": flat(fit.covariance),
    }


def from_state(state: dict[str, Any]) -> Fit:
    if state["version"] > VERSION:
        raise DataError(
            f"This result was pickled in format {state['version']}, by a newer subsampled_ols. "
            "Upgrade the package to open it."
        )
    sample = state["sample"]
    evidence = Evidence(
        Design.from_state(state["design"]),
        Facts(**state["facts"]),
        Estimate(**state["estimate"]),
        sample and Sample(**sample | {"draw": Draw(**sample["draw"])}),
    )
    return Fit(evidence, state["target"], Covariance(**state["covariance"]))
