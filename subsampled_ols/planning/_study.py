"""From a study's formula, model and proxies to the design of its plan, and the rows' scores."""

from collections.abc import Callable
from dataclasses import replace

from subsampled_ols._helpers.messages import concerning, listing, warn, withholding
from subsampled_ols._helpers.types import Named, Proxies
from subsampled_ols.design import DesignData, regressors_of
from subsampled_ols.errors import DataError, DataWarning, FormulaError, OptionError, _NoColumnError
from subsampled_ols.fitting import (
    Estimator,
    estimator_from,
    fit_sample,
    left_side,
    settings_of,
)
from subsampled_ols.formula import (
    CompleteRows,
    Design,
    Learnt,
    Specification,
    column_names,
    is_bare,
    known_factors,
    parse,
    quote,
    rewrite,
    split_formula,
)
from subsampled_ols.planning._guesses import guides
from subsampled_ols.planning._projected import needs_population, require_known, to_plan_on
from subsampled_ols.planning._proxies import (
    require_defined,
    require_proxies,
    require_usable,
    rows_without_gaps,
    without_blank_lines,
)
from subsampled_ols.planning._scores import ProxyScorer, exposure_scorer
from subsampled_ols.sampling import Census, Population, Scheme, ScoredPopulation, Study
from subsampled_ols.sources import Source, View

Learner = Callable[..., Learnt]  # ``learn``, given all but the source, ``measured`` and ``events``


def response_name(formula: str) -> str | None:
    """The column on the left, if it stands there alone."""
    left = formula.partition("~")[0].strip() if "~" in formula else ""
    if left[:1] == left[-1:] == "`" and left.count("`") == 2:
        return left[1:-1]
    return left if is_bare(left) else None


def left_columns(expanded: str, scope: Named) -> list[str]:
    return list(
        column_names(parse(split_formula(expanded).main, several=True).response or "", scope)
    )


def describe_study(
    expanded: str, scope: Named, source: Source, estimator: Estimator, proxy: Proxies
) -> Study:
    left = left_columns(expanded, scope)
    unknown = [name for name in left if name not in source.names]
    if proxy and not left:
        raise OptionError("With proxy=, write the study's whole formula, as in 'y ~ x + z'.")
    if proxy and (lacking := [name for name in unknown if name not in proxy]):
        raise OptionError(
            f"The data have no column {listing(lacking)}. If it is measured too, give it a proxy, "
            "since a fit with proxies needs one for every measured column."
        )
    model = {} if estimator.linear else settings_of(estimator)
    return Study(proxy, model, list(dict.fromkeys([*unknown, *proxy])))


def _by_design(learnt: Learnt, scheme_for: Callable[[Design], Scheme]) -> tuple[Population, Scheme]:
    data = to_plan_on(learnt)
    source, factors = without_blank_lines(data.source, data.rows.factors)
    if source is not data.source:
        data = DesignData(data.design, CompleteRows(source, factors, "drop"))
    scheme = scheme_for(data.design)
    if "exposure" in data.design.extras and scheme.method != "UNIF":
        return ScoredPopulation(data, exposure_scorer(data, scheme)), scheme
    return Population(data), scheme


def _require_guesses(learnt: Learnt, proxy: Proxies) -> None:
    """Every row that is complete apart from its measurements must be open to the draw."""
    single = {name: guess for name, guess in proxy.items() if isinstance(guess, str)}
    rows, others = without_blank_lines(learnt.rows.source, known_factors(learnt.design.used, proxy))
    complete = rows_without_gaps(rows, others, single)
    if learnt.design.used:
        require_defined(complete - learnt.rows.total())


def _require_fittable(plain: Learnt, proxy: Proxies, left: str) -> None:
    """What would stop the fit is reported before anything has been paid for."""
    predictors = {k: v for k, v in proxy.items() if k not in set(column_names(left, {}))}
    if needs_population(plain.design.formula or ""):
        require_known(predictors)
    require_usable(predictors, plain.design, plain.rows.source)
    for factor in plain.design.used:
        if factor.learns_from_data and not set(factor.columns).isdisjoint(proxy):
            raise FormulaError(
                f"{factor.name} learns from all rows, but only a few will be measured. Write it "
                "with fixed numbers, as in I(x - 10)."
            )
    _require_guesses(plain, proxy)


def _by_proxies(
    learnt: Learnt, study: Study, scheme_for: Callable[[Design], Scheme]
) -> tuple[Population, Scheme]:
    _require_guesses(learnt, study.proxy)
    data, estimator = to_plan_on(learnt), estimator_from(study.model)
    # plan.fit gives the response as it is, so the design must not expect it shifted.
    data = DesignData(replace(data.design, response_shift=0.0), data.rows)
    scheme = scheme_for(data.design)
    fit = fit_sample(Census.of(estimator.population(data)), estimator)
    return ScoredPopulation(data, ProxyScorer(fit, study.proxy, scheme)), scheme


def score(
    study: Study,
    specification: Specification,
    source: Source,
    learner: Learner,
    scheme_for: Callable[[Design], Scheme],
) -> tuple[Population, Scheme]:
    """The rows that the plan can draw, with their scores, and the method by which it draws."""
    if not (proxy := study.proxy):
        try:
            return _by_design(learner(source, measured=False), scheme_for)
        except _NoColumnError as error:
            raise FormulaError(
                f"{error} If it is yet to be measured, give it a proxy=, or leave its term out of "
                "the plan's formula."
            ) from None
    require_proxies(proxy, source)
    estimator = estimator_from(study.model)
    main = split_formula(specification.formula).main
    left = parse(rewrite(main, source.variables), several=True).response
    event = next((k for k in proxy if left in (k, quote(k)) and estimator.counts_events), None)
    view = View(source, {}, guides(source, proxy, event))
    with concerning(subject := f"With a proxy in place of {listing(proxy)}: "):
        plain = learner(view, measured=False)
    _require_fittable(plain, proxy, left or "")
    # Rows that suit one response's proxy may be the worst for another's.
    several = left_side(specification.formula, estimator)
    if not several and scheme_for(regressors_of(plain.design)).method.startswith(("RL", "IC")):
        try:
            with withholding():  # they would be about the proxies, not the study
                return _by_proxies(learner(view, events=estimator.counts_events), study, scheme_for)
        except DataError as error:
            warn(f"The rows were chosen without the proxy's help. {subject}{error}", DataWarning)
    return _by_design(plain, scheme_for)
