"""The coefficients of several fits to the same data, and their covariance.

Each fit keeps its own covariance, with whatever its checks have added. The influences, side by
side, say how the fits are correlated.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import positive_part
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Design
from subsampled_ols.inference._covariances import degrees_of_freedom, spread_of
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._records import Serial
from subsampled_ols.inference._reference import Reference
from subsampled_ols.inference.joint import _held, _streamed
from subsampled_ols.inference.serial._covariance import between_fits

_MOST_COEFFICIENTS = 5000


def _alone(members: Sequence[Inference], bases: Sequence[Array]) -> Array:
    """The products of the influences, if the rows that were read are all there are."""
    first, sampled = members[0], any(k.fit.selection[-1] == "sample" for k in members)
    if periods := first.covariance.periods:
        fits, serial = [member.fit for member in members], cast(Serial, first.request.serial)
        return between_fits(fits, bases, serial, periods.maxlags)
    # A sample that missed large residuals knows no more of their correlation than of their size.
    blind = any(member.covariance.kind == "population" for member in members)
    if _held.share_a_sample(members):
        at_hand = first.fit.sample.population is not None
        return (
            _streamed.by_row(members, bases) if blind and at_hand else _held.of_one_sample(members)
        )
    sampling = _held.of_separate_draws(members) if sampled else np.zeros(())
    if first.request.target == "ols":
        return np.broadcast_to(sampling, (sum(basis.shape[1] for basis in bases),) * 2)
    data = _streamed.by_cluster if first.covariance.clusters else _streamed.by_row
    return sampling + data(members, bases)


def _within_segments(members: Sequence[Inference], bases: Sequence[Array]) -> Array:
    if _held.share_a_sample(members):
        segments = [np.asarray(k.selection.influences.segments()) for k in members]
        return _held.by_cluster(members, segments)
    return _streamed.by_cluster(members, bases, [members[0].fit.sample.segments.labels])


def _products(members: Sequence[Inference], bases: Sequence[Array]) -> Array:
    """A share of the data adds the spread of its segments, as it does for one fit."""
    found, sample = _alone(members, bases), members[0].fit.sample
    if not sample.partial:
        return found
    between = spread_of(np.hstack([member.request.steps for member in members]))
    if members[0].covariance.clusters:
        between = positive_part(between + found - _within_segments(members, bases))
    return (1 - sample.segments.fraction) * between + sample.segments.fraction * found


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > 1e-12 * np.abs(values).max()
    return np.asarray(vectors[:, kept] * np.abs(values[kept]) ** power @ vectors[:, kept].T)


def _stretch(found: Array, wanted: Array) -> Array:
    """The change of a fit's influences that turns their products into its covariance."""
    factor = np.linalg.norm(wanted) / (np.linalg.norm(found) or np.inf)
    if np.linalg.norm(wanted - factor * found) <= 1e-7 * np.linalg.norm(wanted):
        return np.asarray(factor**0.5 * np.eye(len(found)))
    return np.asarray(_power(wanted, 0.5) @ _power(found, -0.5))


def _spans(sizes: Sequence[int]) -> list[slice]:
    edges = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, edges, edges[1:]))


def _covariance(members: Sequence[Inference], bases: Sequence[Array]) -> Array:
    """Of the members' θ along these bases."""
    own = [basis.T @ k.covariance.total @ basis for k, basis in zip(members, bases, strict=True)]
    if len(members) == 1:
        return np.asarray(own[0])
    if (size := sum(map(len, own))) > _MOST_COEFFICIENTS:
        raise OptionError(
            f"The covariance of {size:,} coefficients is past the limit of {_MOST_COEFFICIENTS:,}. "
            "Fit fewer responses at once, or absorb large factors with '|'."
        )
    found = np.nan_to_num(_products(members, bases))
    for span, wanted in zip(_spans(list(map(len, own))), own, strict=True):
        stretch = _stretch(found[span, span], np.nan_to_num(wanted))
        found[span] = stretch @ found[span]
        found[:, span] = found[:, span] @ stretch.T
        found[span, span] = wanted
    return found


class Joint:
    """Its θ is that of each member in turn, and so are its coefficients."""

    def __init__(
        self, members: Sequence[Inference], names: Sequence[str], total: Array | None = None
    ) -> None:
        """``total`` is the covariance of θ, if it is known."""
        self.members, self.target, self._total = members, members[0].target, total
        self.design = Design(None, list(names), {}, {}, [], None, None, np.zeros(len(names)), 0.0)
        self._columns = _spans([member.design.p for member in members])
        self._spans = _spans([len(member.covariance.total) for member in members])

    @property
    def total(self) -> Array:
        """The covariance of θ. For all rows it takes a pass, so it waits until it is needed."""
        if self._total is None:
            bases = [np.eye(len(member.covariance.total)) for member in self.members]
            self._total = _covariance(self.members, bases)
        return self._total

    def functions(self, rows: Array) -> tuple[Array, Array]:
        values, loadings = zip(
            *(
                k.functions(rows[:, own])
                for k, own in zip(self.members, self._columns, strict=True)
            ),
            strict=True,
        )
        return np.sum(values, axis=0), np.hstack(loadings)

    def _involved(self, loadings: Array) -> list[tuple[Inference, Array]]:
        parts = (np.nan_to_num(loadings[:, span]) for span in self._spans)
        return [(k, part) for k, part in zip(self.members, parts, strict=True) if part.any()]

    @cached_property
    def _exact(self) -> bool:
        return all(member.fit.selection == ("FULL",) for member in self.members)

    def between(self, loadings: Array) -> Array:
        """For a few functions of exact fits, the pass sums only what those need."""
        lost, involved = np.asarray(np.isnan(loadings).any(axis=1)), self._involved(loadings)
        few = len(involved) == 1 or (self._exact and 2 * len(loadings) < loadings.shape[1])
        if self._total is None and involved and few:
            members, parts = zip(*involved, strict=True)
            bases = [np.linalg.qr(part[part.any(axis=1)].T)[0] for part in parts]
            loadings = np.hstack(list(map(np.matmul, parts, bases)))
            total = _covariance(members, bases)
        else:
            loadings, total = np.nan_to_num(loadings), self.total
        lost |= loadings[:, np.isnan(total.diagonal())].any(axis=1)
        return np.where(lost | lost[:, None], np.nan, loadings @ np.nan_to_num(total) @ loadings.T)

    def variances(self, loadings: Array) -> Array:
        found = self.between(loadings).diagonal()
        if len(self.members[0].request.clusters) > 1:  # two ways may leave a negative one
            return np.where(found > 0, found, np.nan)
        return np.asarray(np.maximum(found, 0.0))

    def second_covariance(self, loadings: Array) -> Array | None:
        involved = self._involved(loadings)
        return involved[0][0].second_covariance(involved[0][1]) if len(involved) == 1 else None

    def reference(self, loadings: Array) -> Reference:
        """A function has the fewest degrees of freedom of the fits that it involves."""
        first, df = self.members[0], np.full(len(loadings), np.nan)
        found = []
        for member, part in self._involved(loadings):
            found.append(member.reference(part))
            df = np.fmin(df, np.where(part.any(axis=1), found[-1].df, np.nan))
        if first.fit.sample.partial:  # a difference may rest on fewer segments than its parts
            steps = np.hstack([member.request.steps for member in self.members])
            df = np.fmin(df, degrees_of_freedom(steps, loadings))
        found = found or [Reference.of(first)]
        if all(np.ndim(each.df) == 0 for each in found) and len(set(df[~np.isnan(df)])) <= 1:
            df = found[0].df
        return replace(found[0], use_t=any(each.use_t for each in found), df=df)
