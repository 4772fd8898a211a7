"""A call for several responses or quantiles. Each is fitted as it would be alone."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from subsampled_ols._helpers.attributing import Attribution
from subsampled_ols.design import DesignData
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.fitting import Estimator
from subsampled_ols.formula import (
    LeftSide,
    Single,
    Specification,
    mentioned,
    response_of,
    singles,
    split_formula,
    with_same_gaps,
)
from subsampled_ols.inference import Inference, InferenceOptions, analyse
from subsampled_ols.interop import StatsmodelsModel
from subsampled_ols.models._options import SamplingOptions
from subsampled_ols.models._reading import Portion, Reader, read_fraction, read_to_margin
from subsampled_ols.models._sharing import Stack, opened_together, same_draw
from subsampled_ols.planning import ProxyOptions, check_proxy, fit_plan, spelt_as_asked
from subsampled_ols.results import Label, SubsampledMultiResults, results_of
from subsampled_ols.sampling import PlannedSample, Population, Sample
from subsampled_ols.sources import ReadOptions, Source, in_step, open_source

_FEWEST_SHARED = 5000  # rows; with fewer, a pass takes no time


def _run(works: Sequence[Callable[[], None]], source: Source) -> None:
    """Fits share their passes, unless the data are in memory."""
    if source.resident:
        for work in works:
            work()
    else:
        in_step(works)


@dataclass(frozen=True, eq=False)
class _Member:
    label: Label
    estimator: Estimator
    single: Single


@dataclass(frozen=True)
class Several:
    specification: Specification
    left: LeftSide | None
    estimator: Estimator
    quantiles: Sequence[Estimator]
    sampling: SamplingOptions
    options: InferenceOptions

    def __bool__(self) -> bool:
        return bool(self.left or self.quantiles)

    def _singles(self, source: Source) -> list[Single]:
        if self.left is None:
            return [Single("", "", self.specification)]
        return singles(self.specification, self.left, source, self.options.columns)

    def _members(self, responses: Sequence[Single]) -> list[_Member]:
        if not self.quantiles:
            return [
                _Member(Label(k.label, k.label, k.aliases), self.estimator, k) for k in responses
            ]
        found = []
        for single in responses:
            for estimator in self.quantiles:
                q, name = estimator.quantile, f"q{estimator.quantile:g}"
                key: Hashable = f"{single.label}[{name}]" if self.left else q
                aliases = ((single.label, q),) if self.left else ()
                label = Label(key, str(key) if self.left else name, aliases)
                found.append(_Member(label, estimator, single))
        return found

    # Plans

    def _proxies_of(self, single: Single, proxies: ProxyOptions) -> ProxyOptions:
        """Without those that only the other responses use."""
        if not proxies.proxy:
            return proxies
        proxy, own = check_proxy(proxies.proxy), single.specification
        others = set(mentioned(own.beside, proxy)) - set(mentioned(own.formula, proxy))
        return replace(proxies, proxy={k: v for k, v in proxy.items() if k not in others})

    def on_plan(
        self, plan: PlannedSample, proxies: ProxyOptions, reading: ReadOptions
    ) -> SubsampledMultiResults:
        plan, found = spelt_as_asked(plan, self.specification.formula), {}
        members = self._members(self._singles(open_source(plan.rows)))
        with Attribution(member.label.name for member in members) as attribution:
            for member in members:
                single, own = member.single, self._proxies_of(member.single, proxies)
                with attribution.to(member.label.name):
                    fit = fit_plan(plan, member.estimator, single.specification, own, reading)
                    found[member.label] = results_of(analyse(fit, self.options))
        return SubsampledMultiResults._of(found)

    # Data

    def _stacks(
        self, members: Sequence[_Member], source: Source, also: Sequence[str], notes: Attribution
    ) -> Iterator[tuple[list[_Member], Stack]]:
        """The groups of responses that can share a design."""
        if not self.estimator.linear or source.partial or len(members) == 1:
            return
        if split_formula(self.specification.formula).instrumented:  # each has its own first stage
            return
        factors = []
        for member in members:
            with notes.to(member.label.name):
                factors.append(response_of(member.single, source, also))
        for places in with_same_gaps(factors, source) if source.n_rows > _FEWEST_SHARED else ():
            group, stack = [members[place] for place in places], None
            if len(group) > 1:
                with suppress(_TooFewRowsError), notes.to(*(k.label.name for k in group)):
                    own = [member.single for member in group], [factors[k] for k in places]
                    stack = opened_together(*own, source, also)
            if stack:
                yield group, stack

    def _fitted(self, portion: Portion) -> dict[_Member, Inference]:
        source, members = portion.source, self._members(self._singles(portion.source))
        also = [*self.options.columns, *mentioned(self.specification.formula, source.names)]
        populations, found = dict[_Member, Population](), dict[_Member, Inference]()
        known, draws = dict[_Member, DesignData](), dict[_Member, Sample | None]()

        def open_for(*alike: _Member) -> None:
            reader = Reader.of(self.estimator, alike[0].single.specification, source, also)
            with notes.to(*(member.label.name for member in alike)):
                population = reader.population(portion, known.get(alike[0]))
            populations.update(dict.fromkeys(alike, population))

        def fit(member: _Member) -> None:
            with notes.to(member.label.name):
                own = populations[member], member.estimator, self.options, draws.get(member)
                found[member] = self.sampling.inference(*own)

        with Attribution(member.label.name for member in members) as notes:
            stacks = list(self._stacks(members, source, also, notes))
            for group, stack in stacks:
                known.update(zip(group, stack.each, strict=True))
            size = len(self.quantiles) or 1  # the quantiles of a response share its population
            runs = (members[first : first + size] for first in range(0, len(members), size))
            _run([partial(open_for, *alike) for alike in runs], source)
            for (lead, *others), stack in stacks:
                fit(lead)
                samples = same_draw(found[lead], [populations[k] for k in others], stack.wide)
                draws.update(zip(others, samples, strict=True))
            _run([partial(fit, member) for member in members if member not in found], source)
        return {member: found[member] for member in members}

    def on_data(
        self, source: Source, model_of: Callable[[Reader, Population], StatsmodelsModel]
    ) -> SubsampledMultiResults:
        share, seed, found = self.sampling.share, self.sampling.seed, {}
        if share.margin is None:
            fitted = read_fraction(source, share.fraction or 1, seed, self._fitted)
        else:
            fitted = read_to_margin(source, share.margin, seed, self._fitted)
        for member, inference in fitted.items():
            reader = Reader.of(member.estimator, member.single.specification, source)
            model = model_of(reader, inference.fit.sample.all_rows("A model"))
            found[member.label] = results_of(inference, model)
        return SubsampledMultiResults._of(found)
