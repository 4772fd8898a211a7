"""How to sample: the options, checked before any data are read, and the sample they ask for."""

from dataclasses import dataclass
from typing import Self

from subsampled_ols._helpers.checks import (
    check_draws,
    check_flag,
    check_rows,
    check_size,
    seed_from,
)
from subsampled_ols._helpers.threads import memory_limit
from subsampled_ols._helpers.types import Seed
from subsampled_ols.design import Layout
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Estimator
from subsampled_ols.formula import Design, refuse_effects, split_effects
from subsampled_ols.inference import (
    CLUSTERED,
    InferenceOptions,
    full_has_no_ols_target,
    no_groups,
    require_absorbable,
    share_population_pass,
    wants_population_meat,
)
from subsampled_ols.models._reading import ShareOptions
from subsampled_ols.sampling import (
    Census,
    DrawnSample,
    Population,
    ScoringOptions,
    default_size,
    small_enough_for_full,
)

_MANY_LEVELS = 500


@dataclass(frozen=True)
class SamplingOptions:
    scoring: ScoringOptions
    r: int | None
    replace: bool
    seed: int
    share: ShareOptions

    @classmethod
    def check(
        cls, scoring: ScoringOptions, r: int | None, replace: bool, rng: Seed, share: ShareOptions
    ) -> Self:
        if scoring.method == "FULL" and r is not None:
            raise OptionError("FULL uses every row. Leave out r, or name a sampling method.")
        r = None if r is None else check_rows("r", r)
        self = cls(scoring, r, check_flag("replace", replace), seed_from(rng), share)
        if share.margin is not None and not self.uses_rows_read:
            raise OptionError(
                "margin= fits every row that it reads. Leave out r= and the sampling method, or "
                "give them a fraction= instead."
            )
        return self

    @property
    def _is_default(self) -> bool:
        return self.r is None and self.scoring.focus is None and self.scoring == ScoringOptions()

    @property
    def uses_rows_read(self) -> bool:
        """Whether every row that is read is fitted."""
        return self.scoring.method == "FULL" or (bool(self.share) and self._is_default)

    def require_defaults(self) -> None:
        if self.share or not self._is_default:
            raise OptionError(
                "A plan's rows are chosen already, so method=, r=, fraction= and the other options "
                "of sampling do not apply. Leave them out; plan_sample takes r= and a method."
            )

    def sample(
        self, population: Population, estimator: Estimator, inference: InferenceOptions
    ) -> Census | DrawnSample:
        data, p = population.data, population.data.design.p
        if self.uses_rows_read or data.design.absorbed:
            return Census.of(population)
        scheme = estimator.scheme(self.scoring, data.design)
        if self.r is not None:
            check_size(self.r, p)
            check_draws(self.r, data.source.n_rows)
        free = self.scoring.method == "auto" and self.r is None and inference.target != "ols"
        if not (free and small_enough_for_full(data.rows.count or data.source.n_rows, p)):
            rows = data.source.n_rows
            _require_room(data.design, min(self.r or default_size(rows, p), rows))
            sums = estimator.has_exact_tests() and wants_population_meat(scheme, inference.kind)
            population.distribution(scheme, sums=sums)  # its pass counts the complete rows
        if free and small_enough_for_full(data.rows.count or data.source.n_rows, p):
            return Census.of(population)
        r = self.r or default_size(data.n, p)
        check_size(r, p, None if self.replace else data.n)
        if wants_population_meat(scheme, inference.kind):
            share_population_pass(population, scheme, estimator)
        return DrawnSample.of(population, scheme, r, self.replace, self.seed)


def _require_room(design: Design, r: int) -> None:
    """A sample holds a column for each level of a factor, whereas FULL keeps levels as codes."""
    p = design.p
    levels = p - len(Layout(design, response=False).dense)
    needed = 8 * p * (2.5 * r + 15 * p)  # copies of the sample, and of p by p matrices
    if levels > _MANY_LEVELS and needed > 0.85 * memory_limit():
        raise OptionError(
            f"A sample of {r:,} rows with {levels:,} columns for levels would take about "
            f"{needed / 1e9 + 0.3:.1f} GB, and the limit is {memory_limit() / 1e9:g} GB. Use "
            "method='FULL', which is exact and needs far less here, or raise the environment "
            "variable SMOLS_MEMORY_MB."
        )


def require_compatible(
    sampling: SamplingOptions, inference: InferenceOptions, formula: str
) -> None:
    if split_effects(formula)[1]:
        sampling.share.require_whole(formula)
        if not (sampling.uses_rows_read or sampling._is_default):
            nearest = "Leave out method=, r= and the other options of sampling. "
            refuse_effects(formula, "a sample", nearest)
        require_absorbable(inference.kind, inference.target)
    if inference.kind in CLUSTERED and not inference.groups:
        raise no_groups()
    if sampling.scoring.method == "FULL" and inference.target == "ols" and not sampling.share:
        raise full_has_no_ols_target()
