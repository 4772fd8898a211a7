"""The strength and validity of instruments. Each test is a fit that takes the same covariance."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from subsampled_ols._helpers import linalg
from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Estimate, Fit, Stages, SubsampleFit, fit_sample
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._records import CLUSTERED, Request
from subsampled_ols.inference._wald import quadratic_form
from subsampled_ols.sampling import Census, Subsample

_WEAK = 10  # an effective F


class Test(NamedTuple):
    statistic: float
    df: float
    df_denom: float = np.nan  # NaN for χ²
    pvalue: float = np.nan


class ReducedForm(NamedTuple):
    """The instruments' coefficients for y - bd, at b = centre + t·unit, are g₀ + t g₁.

    Their covariance is V₀ + t V₁ + t² V₂.
    """

    centre: float
    unit: float
    coefficients: Array
    covariances: Array
    factor: float  # turns the Wald statistic into F
    df_denom: float


def _f_test(inference: Inference, loadings: Array, conditioned: int = 0) -> Test:
    """That these functions of θ are 0. ``conditioned`` of their degrees of freedom are used up."""
    from scipy import special

    if not len(loadings):
        return Test(np.nan, 0)
    wald, rank = quadratic_form(
        loadings @ inference.fit.estimate.theta, inference.between(loadings)
    )
    df = len(loadings) - conditioned
    f, denominator = inference.reference(loadings).f_statistic(wald, df)
    f = f if rank == len(loadings) else np.nan  # fewer clusters than instruments
    return Test(f, df, denominator, float(special.fdtrc(df, denominator, f)))


class InstrumentChecks:
    """Each result is worked out when it is first wanted. A pickle brings them as ``known``."""

    def __init__(
        self, fit: Fit, request: Request, infer: Callable[[Fit, Request], Inference], **known: Any
    ) -> None:
        self._fit, self._infer = fit, infer
        self._request = replace(
            request, meat=None, deletions=None, use_t=request.use_t is not False
        )
        if fit.sample.held:  # the first stage has all the rows, and clusters only if they are named
            named = request.kind in CLUSTERED and all(isinstance(k, str) for k in request.groups)
            ways = request.groups if named else ()
            kind = "cluster" if ways else "HC1"
            self._request = Request("beta0", kind, ways, use_t=True, groups=ways)
        vars(self).update(known)

    @cached_property
    def _stages(self) -> Stages:
        sample = self._fit.sample
        population = cast(Subsample, sample).first_stage if sample.held else None
        return Stages(population or sample.all_rows("Testing instruments under another covariance"))

    def _on_instruments(self, line: Array, name: str) -> Inference:
        census = Census.of(self._stages.on_instruments(line, name))
        return self._infer(fit_sample(census, self._fit.estimator), self._request)

    def _excluded(self, inference: Inference) -> Array:
        """Orthonormal functions of θ, all 0 if the excluded instruments explain nothing."""
        count = len(self._stages.names.excluded)
        usable = ~inference.fit.estimate.aliased[-count:]
        return np.linalg.qr(inference.fit.estimate.root[-count:][usable].T)[0].T

    def _line(self, place: int) -> Array:
        return np.eye(1, self._stages.design.p + 1, place)[0]

    @cached_property
    def first_stages(self) -> dict[str, Inference]:
        names = {place: self._stages.design.names[place] for place in self._stages.identified}
        return {name: self._on_instruments(self._line(k), name) for k, name in names.items()}

    def _conditional(self, place: int) -> Test:
        """Sanderson and Windmeijer's F, for what the other endogenous columns leave of one."""
        stages, line = self._stages, self._line(place)
        others = np.setdiff1d(np.flatnonzero(stages.regressors.kept), place)
        projected = stages.first.rotated
        lengths = np.linalg.norm(projected[:, others], axis=0)
        line[others] = (
            -np.linalg.lstsq(projected[:, others] / lengths, projected[:, place])[0] / lengths
        )
        inference = self._on_instruments(line, "(conditional)")
        return _f_test(inference, self._excluded(inference), len(stages.identified) - 1)

    @cached_property
    def strength(self) -> dict[str, dict[str, Test]]:
        """For each endogenous column. The effective F is that of Montiel Olea and Pflueger."""
        found = {}
        for place, (name, stage) in zip(
            self._stages.identified, self.first_stages.items(), strict=True
        ):
            rows = self._excluded(stage)
            with np.errstate(divide="ignore", invalid="ignore"):
                effective = np.square(rows @ stage.fit.estimate.theta).sum() / np.trace(
                    stage.between(rows)
                )
            found[name] = {
                "first-stage F": _f_test(stage, rows),
                "effective F": Test(float(effective), len(rows)),
            }
            if len(self.first_stages) > 1:
                found[name]["conditional F"] = self._conditional(place)
        return found

    def _along(self, root: Array, coefficients: Array, scale: float, request: Request) -> Inference:
        """For the residual of these coefficients, and the scores along an orthonormal basis."""
        stages, wide = self._stages, self._stages.design.p
        columns, none = stages.columns[:, :wide], np.zeros((wide, 0))
        theta, unused = (
            (columns @ root).T @ stages.columns[:, wide],
            np.arange(wide) >= root.shape[1],
        )
        estimate = Estimate(coefficients, theta, root, unused, none, none, None, scale, np.inf)
        sample = replace(self._fit.sample, design=replace(stages.design, instruments=None))
        return self._infer(Fit(sample, self._fit.estimator, estimate), request)

    def _residual_sum(self, coefficients: Array) -> float:
        columns, wide = self._stages.columns, len(coefficients)
        return float(np.square(columns[:, wide] - columns[:, :wide] @ coefficients).sum())

    def _endogeneity(self) -> Test:
        """Wu and Hausman's: do the first stages' fitted values add to the regressors?"""
        stages, wide, design = self._stages, self._stages.design.p, self._fit.design
        own = np.eye(wide, stages.p)[:, stages.regressors.kept]
        both = np.hstack([own, stages.projection[:, stages.identified]])
        vectors = stages.columns[:, :wide] @ both
        noise = linalg.as_shift(1e-9 * np.linalg.norm(vectors, axis=0))
        noise[: own.shape[1]] = 0.0
        upper = linalg.triangle(np.column_stack([vectors, stages.columns[:, wide]]))
        found = linalg.from_triangle(upper, noise, None)
        beta, df = both @ found.coefficients, self._fit.cases - found.rank - design.absorbed_rank
        scale = self._residual_sum(beta) / max(df, 1)
        inference = self._along(both @ found.root, beta, scale, self._request)
        return _f_test(inference, np.eye(found.rank)[own.shape[1] :])

    def _over_identification(self, spare: int) -> Test:
        """Sargan's statistic under classical errors, and otherwise Hansen's J."""
        from scipy import special

        stages, fit, request = self._stages, self._fit, self._request
        explained = stages.first.rotated[:, stages.regressors.kept]
        beyond = np.linalg.qr(explained, mode="complete")[0][:, -spare:]
        beta = np.pad(fit.estimate.coefficients, (0, stages.design.p - stages.p))
        free = fit.cases - fit.design.absorbed_rank
        robust = request.kind in ("HC0", "HC1")
        serial = request.serial and replace(request.serial, correction="")
        request = replace(
            request, serial=serial, use_correction=False, kind="HC0" if robust else request.kind
        )
        inference = self._along(
            stages.basis @ beyond, beta, self._residual_sum(beta) / free, request
        )
        statistic, rank = quadratic_form(inference.fit.estimate.theta, inference.covariance.total)
        statistic = statistic * (free / fit.cases if robust else 1) if rank == spare else np.nan
        return Test(statistic, spare, np.nan, float(special.chdtrc(spare, statistic)))

    @cached_property
    def validity(self) -> dict[str, Test]:
        """These need the response of every row that the first stage has."""
        if self._fit.sample.held:
            return {}
        found = {"endogeneity": self._endogeneity()}
        if spare := self._stages.first.rank - self._stages.regressors.rank:
            found["over-identification"] = self._over_identification(spare)
        return found

    @cached_property
    def reduced_form(self) -> ReducedForm | None:
        """None unless there is one endogenous column, and the response of every row."""
        if self._fit.sample.held or len(self.first_stages) > 1:
            return None
        (stage,), (place,) = self.first_stages.values(), self._stages.identified
        estimate, rows = self._fit.estimate, self._excluded(stage)
        centre = float(estimate.coefficients[place])
        unit = float(np.sqrt(estimate.scale / (stage.fit.estimate.scale or np.inf))) or 1.0
        response, own = self._line(self._stages.design.p), self._line(place)
        at, further = (
            self._on_instruments(response - b * own, "(reduced form)")
            for b in (centre, centre + unit)
        )
        first, last = at.between(rows), unit**2 * stage.between(rows)
        slopes = [rows @ at.fit.estimate.theta, -unit * rows @ stage.fit.estimate.theta]
        covariances = np.array([first, further.between(rows) - first - last, last])
        factor, df = at.reference(rows).f_statistic(1.0, len(rows))
        return ReducedForm(centre, unit, np.array(slopes), covariances, factor, df)

    def doubts(self) -> Iterator[str]:
        least = {
            name: min(test.statistic for kind, test in tests.items() if kind != "first-stage F")
            for name, tests in self.strength.items()
        }
        if not (weak := {name: f for name, f in least.items() if not f >= _WEAK}):
            return
        cure = "Use res.anderson_rubin(), whose set is valid however weak they are"
        if self._fit.sample.held or len(least) > 1:
            cure = (
                "Find stronger ones. anderson_rubin() is valid however weak they are, but needs "
                "one endogenous column and every row's response"
            )
        yield (
            f"The instruments are weak for {listing(weak)}: F is {min(weak.values()):.3g}, and "
            f"should be above {_WEAK}. The estimates may be biased, and their intervals and tests "
            f"wrong. {cure}."
        )


def anderson_rubin(form: ReducedForm, alpha: float) -> list[tuple[float, float]]:
    """The ends solve det(cV - gg') = 0, which is an eigenvalue problem that is quadratic in t."""
    from scipy import linalg as scipy_linalg
    from scipy import special

    (g0, g1), size = form.coefficients, form.coefficients.shape[1]
    critical = special.fdtri(size, form.df_denom, 1 - alpha) / form.factor
    products = [np.outer(g0, g0), np.outer(g0, g1) + np.outer(g1, g0), np.outer(g1, g1)]
    terms = critical * form.covariances - products
    m0, m1, m2 = terms / np.abs(terms[0]).max()
    zero, one = np.zeros((size, size)), np.eye(size)
    roots = scipy_linalg.eigvals(
        np.block([[zero, one], [-m0, -m1]]), np.block([[one, zero], [zero, m2]])
    )
    roots = roots[np.isfinite(roots)]
    ends = np.unique(roots[np.abs(roots.imag) <= 1e-9 * np.abs(roots)].real)
    far = 1 + 2 * np.abs(ends).max(initial=0)
    inner, ends = np.r_[-far, ends, far], np.r_[-np.inf, ends, np.inf]
    found: list[tuple[float, float]] = []
    for k, t in enumerate((inner[1:] + inner[:-1]) / 2):
        if (
            quadratic_form(g0 + t * g1, np.tensordot([1, t, t * t], form.covariances, 1))[0]
            <= critical
        ):
            low, high = (form.centre + form.unit * ends[k : k + 2]).tolist()
            found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return found


def with_own_residuals(fit: SubsampleFit) -> SubsampleFit:
    """A plan is fitted on projected regressors, but the data's noise is y - x'β with x itself."""
    sample = fit.sample
    y = sample.y - np.asarray(sample.unexplained) @ fit.estimate.coefficients
    fitted, weight = sample.x @ fit.estimate.coefficients, sample.draw.weight * sample.prior
    own, projected = (weight @ np.square(each - fitted) for each in (y, sample.y))
    estimate = replace(fit.estimate, scale=fit.estimate.scale * own / (projected or 1.0))
    return SubsampleFit.of(replace(sample, y=y), fit.estimator, estimate)
