"""For each of our estimators, the statsmodels model that fits the same rows in the same way."""

from collections.abc import Callable
from dataclasses import dataclass

from subsampled_ols.formula import Design, Observed


@dataclass(frozen=True)
class Counterpart:
    """Classes are named rather than held, because statsmodels is slow to import."""

    module: str
    model: Callable[[Design], str]  # the name of the model's class
    arguments: Callable[[Design, Observed], dict[str, object]]  # its arguments besides y and X
    wrapper: str  # the class of its results


# By the estimator's name. One that is not listed hands out no design matrix.
COUNTERPARTS = {
    "OLS": Counterpart(
        "statsmodels.regression.linear_model",
        lambda design: "WLS" if "weights" in design.extras else "OLS",
        lambda design, rows: {"weights": rows.weight} if "weights" in design.extras else {},
        "RegressionResultsWrapper",
    ),
}
