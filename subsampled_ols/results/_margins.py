"""Marginal effects of a generalised linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import weighted_gram
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Submatrix, add_pieces
from subsampled_ols.errors import InferenceWarning, OptionError
from subsampled_ols.fitting import LINKS, Fit, Glm
from subsampled_ols.inference import Inference, Reference, ratio
from subsampled_ols.sampling import Subsample

if TYPE_CHECKING:
    from subsampled_ols.results._tables import Report


@dataclass(frozen=True)
class MarginalEffects:
    """Under the names of statsmodels' margins."""

    margeff: Array
    margeff_cov: Array
    names: list[str]
    method: str
    at: str
    reference: Reference

    @property
    def margeff_se(self) -> Array:
        return np.sqrt(self.margeff_cov.diagonal())

    @property
    def tvalues(self) -> Array:
        return ratio(self.margeff, self.margeff_se)

    @property
    def pvalues(self) -> Array:
        return 2 * self.reference.upper_tail(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        margin = self.reference.critical(check_share("alpha", alpha) / 2) * self.margeff_se
        return np.column_stack([self.margeff - margin, self.margeff + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        effect = {
            "dydx": "dy/dx",
            "eyex": "d(lny)/d(lnx)",
            "dyex": "dy/d(lnx)",
            "eydx": "d(lny)/dx",
        }
        headings = [
            effect[self.method],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Conf. Int. Hi.",
        ]
        table = np.column_stack(
            [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        )
        return pd.DataFrame(table, self.names, headings)

    def summary(self, alpha: float = 0.05) -> "Report":
        from subsampled_ols.results._tables import Report, Table

        frame = self.summary_frame(alpha)
        body = [
            [name, *(f"{value:.4g}" for value in line)]
            for name, line in zip(self.names, frame.to_numpy(), strict=True)
        ]
        table = Table(
            [["", *frame.columns], *body], [0], headed=True, title=f"Marginal Effects ({self.at})"
        )
        return Report(
            [table],
            [
                "Each effect changes one column of the design and holds the others fixed, squares "
                "and interactions too."
            ],
        )


def _row_effects(
    glm: Glm, beta: Array, method: str, binary: Array, x: Array, offset: Array | float
) -> tuple[Array, Array, Array]:
    """Each row's effects, with A and b such that the gradient of effect j is A_j x + b_j e_j."""
    link = LINKS[glm.link]

    def curve(eta: Array) -> tuple[Array, Array, Array]:
        """μ, or its logarithm for an elasticity, and two derivatives."""
        mean = glm.mean(eta)
        slope, bend = link.slope(eta, mean), link.bend(eta, mean)
        if method.startswith("ey"):
            return np.log(mean), slope / mean, bend / mean - (slope / mean) ** 2
        return mean, slope, bend

    eta = (x @ beta + offset)[:, None]
    (_, slope, bend), size = curve(eta), x if method.endswith("ex") else np.ones_like(x)
    effects, along, own = beta * slope * size, beta * bend * size, slope * size
    if binary.any():
        without = eta - x[:, binary] * beta[binary]
        (high, rise, _), (low, fall, _) = curve(without + beta[binary]), curve(without)
        effects[:, binary], along[:, binary] = high - low, rise - fall
        own[:, binary] = rise - (rise - fall) * x[:, binary]
    return effects, along, own


def _effect_sums(
    effects_of: Callable[..., tuple[Array, Array, Array]],
    x: Array,
    offset: Array | float,
    weight: Array,
) -> list[Array]:
    effects, along, own = effects_of(x, offset)
    return [weight @ effects, (along.T * weight) @ x + np.diag(weight @ own)]


def _column_sums(x: Array, offset: Array | float, weight: Array) -> list[Array]:
    return [weight @ x, weight @ ((x != 0) & (x != 1)), np.array([np.sum(weight * offset)])]


def _on_block(function: Callable[..., list[Array]], block: Submatrix) -> list[Array]:
    design = block.layout.design
    x = block.dense + design.shift
    return function(x, block.offset, np.ones(len(x)))


def _average(fit: Fit, function: Callable[..., list[Array]]) -> list[Array]:
    """Over all rows while they are at hand, and otherwise over the weighted sample."""
    sample = fit.sample
    if isinstance(sample, Subsample) and sample.population is None:
        weight = sample.draw.weight
        return function(sample.x + fit.design.shift, sample.offset, weight / weight.sum())
    data = sample.all_rows("get_margeff").data
    layout = Layout(fit.design, response=False, dense=True)
    return [
        part / sample.n
        for part in data.fold(layout, partial(_on_block, function), add_pieces, "Effects")
    ]


def marginal_effects(
    inference: Inference, glm: Glm, at: str, method: str, dummy: bool
) -> MarginalEffects:
    fit, design = inference.fit, inference.fit.design
    if dummy and method.endswith("ex"):
        raise OptionError("A dummy has no elasticity. Use method='dydx' or 'eydx' with dummy=True.")
    means, others, offset = _average(fit, _column_sums)
    shown = ~((others == 0) & (np.abs(means - 1) < 1e-12))
    beta = design.user_columns(fit.estimate.coefficients[:, None])[:, 0]
    effects_of = partial(_row_effects, glm, beta, method, (others == 0) & shown & dummy)
    job = partial(_effect_sums, effects_of)
    effects, gradient = job(means[None], offset, np.ones(1)) if at == "mean" else _average(fit, job)
    loadings = design.working_rows(gradient) @ fit.estimate.root
    covariance = loadings @ inference.covariance.total @ loadings.T
    if isinstance(sample := fit.sample, Subsample) and sample.population is None:
        # The average is itself an estimate, so its own sampling error is added.
        spread = effects_of(sample.x + design.shift, sample.offset)[0]
        spread -= np.average(spread, axis=0, weights=sample.draw.weight)
        covariance += (
            weighted_gram(spread, sample.draw.variance_weight) / sample.draw.weight.sum() ** 2
        )
    if sample.partial:
        warn(
            "The effects are averaged over the rows that were read, and their errors allow only "
            "for the coefficients, not for the choice of those rows.",
            InferenceWarning,
        )
    lost = np.isnan(fit.coefficients[0]) | (at == "mean" and fit.estimate.sample_null.size > 0)
    effects[lost], covariance[lost], covariance[:, lost] = np.nan, np.nan, np.nan
    names = np.array(design.names)[shown].tolist()
    return MarginalEffects(
        effects[shown],
        covariance[np.ix_(shown, shown)],
        names,
        method,
        at,
        Reference.of(inference).joint,
    )
