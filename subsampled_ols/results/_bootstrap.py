"""The wild cluster bootstrap of one coefficient or contrast, as users see it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from subsampled_ols import interop
from subsampled_ols._combinations import require_supported
from subsampled_ols._helpers.checks import check_rows, check_share, seed_from
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array, Contrasts, PerRow, Seed
from subsampled_ols.errors import DataError, InferenceWarning, OptionError
from subsampled_ols.formula import constraint, spell
from subsampled_ols.inference import Inference, InferenceOptions, Replicates

_FEWEST_CLUSTERS = 6  # with fewer, no p-value can be below 0.05
_FEWEST_EFFECTIVE = 4


@dataclass(frozen=True)
class WildBootstrap:
    """A test and an interval from the wild cluster bootstrap."""

    hypothesis: str
    effect: float  # the estimate
    pvalue: float
    reps: int  # 2 to the power of the clusters, if all signs were taken
    clusters: int
    seed: int
    warnings: list[str]
    _replicates: Replicates = field(repr=False)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lowest and highest values that the test does not reject. They may be infinite."""
        found, alpha = self._replicates, check_share("alpha", alpha)
        return self.effect + found.error * np.array(
            [-found.reach(alpha, 1), found.reach(alpha, -1)]
        )

    def __str__(self) -> str:
        low, high = self.conf_int()
        lines = [
            f"Wild cluster bootstrap of {self.hypothesis}, with {self.clusters:,} clusters and "
            f"{self.reps:,} replicates",
            f"Estimate {self.effect:.4g}, p-value {self.pvalue:.4g}, "
            f"95% interval {low:.4g} to {high:.4g}",
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    __repr__ = __str__


def _warnings(found: Replicates) -> Iterator[str]:
    if found.clusters < _FEWEST_CLUSTERS:
        yield (
            f"With {found.clusters} clusters no p-value can be below "
            f"{2 / 2**found.clusters:.3g}, so a 95% interval is unbounded. Use cov_type='CR3'."
        )
    elif found.effective < _FEWEST_EFFECTIVE:
        yield (
            f"In effect only {found.effective:.1f} clusters carry this term, as when few are "
            "treated. The bootstrap is then unreliable, and usually rejects far too seldom. "
            "Compare it with cov_type='CR3'."
        )
    if found.approximate:
        yield (
            "The bootstrap is approximate. There are too many clusters and levels to fit the "
            "effects that reach across clusters again in each replicate, so they were kept fixed."
        )


def wild_bootstrap(
    inference: Inference, hypothesis: Contrasts, groups: PerRow | None, reps: int, rng: Seed
) -> WildBootstrap:
    fit, reps, seed = inference.fit, check_rows("reps", reps), seed_from(rng)
    ways = InferenceOptions.check(None, None, groups).groups or inference.request.groups
    require_supported({"wild_bootstrap", *fit.features})
    interop.every_row(fit.sample, "wild_bootstrap")
    if len(ways) != 1:
        raise OptionError(
            "wild_bootstrap needs one grouping. Name it in the fit or here, as in "
            "wild_bootstrap('x', groups='state'). Of two, take the one with fewer clusters."
        )
    rows, null = constraint(fit.design, hypothesis)
    if len(rows) != 1 or not rows.any():
        raise OptionError(
            "wild_bootstrap tests one coefficient or contrast, as in 'x' or 'a - b = 1'."
        )
    (effect,), (loading,) = fit.functions(rows)
    name = spell(rows[0], fit.design.names)
    if np.isnan(effect):
        raise DataError(f"{name} is not identified, so it cannot be tested. See summary().")
    found = Replicates.of(fit, ways[0], loading, reps, seed)
    for text in (warnings := list(_warnings(found))):
        warn(text, InferenceWarning)
    return WildBootstrap(
        f"{name} = {null[0] + 0:g}",
        float(effect),
        found.pvalue(float(effect - null[0]) / found.error),
        2**found.clusters if found.enumerated else reps,
        found.clusters,
        seed,
        warnings,
        found,
    )
