"""A family with a link: each row's mean, residual, curvature and loss."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.fitting._estimate import RowTerms
from subsampled_ols.fitting._iteration import Sums
from subsampled_ols.fitting.glm._families import Family, family_named
from subsampled_ols.fitting.glm._links import Link, link_named, link_power
from subsampled_ols.formula import Observed


@dataclass(frozen=True)
class Likelihood:
    family: str
    link: str
    parameter: float | None = None  # a Tweedie's power, or a negative binomial's alpha
    scale: str | float | None = None  # "X2", "dev" or a number, in place of the family's rule
    eql: bool = False  # whether a Tweedie's likelihood is the extended quasi-likelihood

    @property
    def distribution(self) -> Family:
        return family_named(self.family, self.parameter)

    @property
    def curve(self) -> Link:
        return link_named(self.link)

    @property
    def _needs_positive(self) -> bool:
        """Whether only a positive linear predictor stands for a possible mean."""
        return link_power(self.link) is not None and self.family != "gaussian"

    @property
    def counts_events(self) -> bool:
        return self.family == "binomial"

    @property
    def observed_information(self) -> bool:
        """Whether the curvature is the observed one, and not its expectation."""
        return self.link in self.distribution.convex

    @property
    def is_logarithmic(self) -> bool:
        """Whether the linear predictor is free of the response's units."""
        return link_power(self.link) is None

    @property
    def ends(self) -> dict[float, float]:
        """The responses that a mean reaches only in the limit, and the sign of η on the way."""
        allows = self.distribution.allows
        if not self.is_logarithmic or not allows(0.0, 0.0) or allows(-1.0, 0.0):
            return {}
        return {0.0: -1.0, 1.0: 1.0} if self.counts_events and self.link != "log" else {0.0: -1.0}

    def mean(self, predictor: Array) -> Array:
        return self.curve.mean(np.clip(predictor, *self.curve.bounds))

    def impossible(self, predictor: Array) -> Array:
        """Which linear predictors stand for no mean that the family allows."""
        found = predictor < 0 if self._needs_positive else False
        if self.family == "binomial" and self.link in ("log", "identity"):
            found = found | (predictor > self.curve.of(np.ones(1)))
        return np.broadcast_to(found, predictor.shape)

    def require_range(self, y: Array, response: str = "y") -> None:
        family, low, high = self.distribution, y.min(), y.max()
        if not family.allows(low, high):
            needs = family.needs
            if self.counts_events and high == low + 1 and np.isin(y, [low, high]).all():
                needs = (
                    f"lie from 0 to 1. Name the code that means yes, as in "
                    f"I({response} == {high:g}) or, if {low:g} means yes, the same with that"
                )
            raise DataError(
                f"The response runs from {low:g} to {high:g} in some rows, but in the "
                f"{self.family} family it must {needs}."
            )

    def row_terms(
        self, observed: Observed, eta: Array, *, for_loss: bool = False
    ) -> tuple[RowTerms, Array, Array | None]:
        """Each row's terms, μ and 1 - μ, for a linear predictor that includes the offset."""
        family, link, y, weight = self.distribution, self.curve, observed.y, observed.weight
        eta = np.clip(eta, *link.bounds)
        if for_loss and self.link == "logit":  # both with all their digits, from one exponential
            total = 1 + (odds := np.exp(eta))
            mean, rest = odds / total, 1 / total
        else:
            mean, rest = link.mean(eta), None
            if self.family == "binomial":
                rest = link.complement(eta) if link.complement else 1 - mean
        variance, gap = family.variance(mean, rest), y - mean
        if self.link == family.canonical:  # the slope is the variance
            if isinstance(weight, np.ndarray):
                gap, variance = gap * weight, variance * weight
            return RowTerms(gap, variance, variance), mean, rest
        slope = link.slope(eta, mean)
        ratio = slope / variance
        expected = curvature = ratio * slope
        if self.observed_information:
            change = link.bend(eta, mean) / variance - ratio**2 * family.variance_slope(mean)
            curvature = np.maximum(expected - gap * change, 0.0)
        return RowTerms(gap * ratio * weight, curvature * weight, expected * weight), mean, rest

    def step_sums(self, observed: Observed, predictor: Array) -> Sums:
        """The loss and Pearson's statistic; the scores; the curvature and its expectation."""
        family, eta, (y, weight, *_) = self.distribution, predictor + observed.offset, observed
        terms, mean, rest = self.row_terms(observed, eta, for_loss=True)
        if self.link == "logit":  # the family's loss, with one logarithm in place of two
            larger = np.maximum(mean, cast(Array, rest))
            loss = weight * (np.maximum(eta, 0.0) - y * eta - np.log(larger))
        else:
            loss = weight * family.loss(y, mean, rest)  # NaN for an impossible mean
        pearson: Array | float = 0.0
        if self._needs_positive:
            loss = np.where(eta > 0, loss, np.inf)
        if not self.counts_events or np.ndim(weight) or self.scale:  # 0 and 1 have no dispersion
            squares = (y - mean) ** 2 / family.variance(mean, rest)
            pearson = weight * np.where(np.isnan(squares), 0.0, squares)
        curvatures = [terms.curvature, terms.variance][: 1 + self.observed_information]
        return Sums([loss, pearson], terms.residual, curvatures)  # type: ignore[arg-type]

    def statsmodels_family(self) -> Any:
        from statsmodels.genmod import families

        links = {
            name.lower(): kind for name, kind in vars(families.links).items() if name[0].isupper()
        }
        name = {"inverse": "inversepower"}.get(self.link, self.link.replace("_", ""))
        link = links[name]() if name in links else families.links.Power(link_power(self.link))
        kind = next(kind for name, kind in vars(families).items() if name.lower() == self.family)
        settings = [] if self.parameter is None else [self.parameter]
        return kind(link, *settings, **{"eql": True} if self.eql else {}, check_link=False)

    def fit_sums(self, scale: float, observed: Observed, predictor: Array) -> Sums:
        """The deviance, Pearson's statistic, and the log-likelihood at this scale."""
        family, (y, weight, offset, frequency, trials) = self.statsmodels_family(), observed
        y, mean = np.asarray(y), np.asarray(self.mean(predictor + offset))
        deviance = np.square(family.resid_dev(y, mean, var_weights=weight))
        family.n = trials  # only the binomial reads it
        likelihood = frequency * family.loglike_obs(y, mean, weight / (frequency * trials), scale)
        return Sums([deviance, weight * (y - mean) ** 2 / family.variance(mean), likelihood])
