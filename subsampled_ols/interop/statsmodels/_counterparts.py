"""For each of our estimators, the statsmodels model that fits the same rows in the same way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from subsampled_ols._helpers.types import Named
from subsampled_ols.formula import Design, Observed


@dataclass(frozen=True)
class Counterpart:
    """Classes are named rather than held, because statsmodels is slow to import."""

    module: str
    model: Callable[[Design], str]  # the name of the model's class
    arguments: Callable[[Any, Design, Observed], Named]  # from our estimator: those besides y and X
    settings: Callable[[Any], Named]  # the arguments of its ``fit``
    wrapper: str = ""  # the class of its results, if some tools insist on that


def _glm_arguments(glm: Any, design: Design, rows: Observed) -> Named:
    """The offset of these rows leaves out any exposure."""
    found = {"family": glm.statsmodels_family()}
    if "offset" in design.extras:
        found["offset"] = rows.offset
    if "weights" in design.extras:
        found["var_weights"] = rows.weight / (rows.frequency * rows.trials)
    return found | ({"freq_weights": rows.frequency} if "freq_weights" in design.extras else {})


# By the estimator's name.
COUNTERPARTS = {
    "OLS": Counterpart(
        "statsmodels.regression.linear_model",
        lambda design: "WLS" if design.weighted else "OLS",
        lambda _, design, rows: {"weights": rows.weight} if design.weighted else {},
        lambda _: {},
        "RegressionResultsWrapper",
    ),
    "GLM": Counterpart(
        "statsmodels.genmod.generalized_linear_model",
        lambda _: "GLM",
        _glm_arguments,
        lambda glm: {"scale": glm.scale, "tol": 1e-12},
    ),
    "Quantile": Counterpart(
        "statsmodels.regression.quantile_regression",
        lambda _: "QuantReg",
        lambda *_: {},
        lambda quantile: {"q": quantile.q},
    ),
}
