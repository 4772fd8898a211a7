"""Products of the influences of sampled rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import positive_part
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.fitting import SubsampleFit
from subsampled_ols.formula import Values
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._records import ROBUST
from subsampled_ols.inference.influences._base import scaled
from subsampled_ols.inference.influences._held import HeldInfluences, intersection
from subsampled_ols.inference.joint._keyed import Keyed, common_codes, over_clusters, products
from subsampled_ols.inference.joint._streamed import PURPOSE
from subsampled_ols.sampling import Subsample, draw_numbers
from subsampled_ols.sources import Block


def _sample(member: Inference) -> Subsample:
    return cast(SubsampleFit, member.fit).sample


def _influences(member: Inference) -> HeldInfluences:
    return cast(HeldInfluences, member.selection.influences)


def _kind(member: Inference) -> str:
    return member.covariance.kind if member.covariance.kind in ROBUST else "HC3"


def _same_rows(members: Sequence[Inference]) -> bool:
    first, *others = (_sample(member).draw for member in members)
    return all(
        np.array_equal(draw.position, first.position) and np.array_equal(draw.count, first.count)
        for draw in others
    )


def share_a_sample(members: Sequence[Inference]) -> bool:
    """Whether they use one draw, or the rows of one plan."""
    if not all(member.fit.sample.held for member in members):
        return False
    return members[0].fit.sample.chosen_as != "sample" or _same_rows(members)


def _sampling_rows(member: Inference, kind: str, *, plain: bool = False) -> Array:
    """Their products are V_sampling; if ``plain``, as it would be without a proxy."""
    influences = HeldInfluences(member.fit) if plain else _influences(member)
    return influences.sampling_rows(kind) * np.sqrt(_sample(member).draw.variance_weight)[:, None]


def _data_rows(member: Inference) -> Array:
    influences = _influences(member)
    rows, squares = influences.fit.influence, influences.row_weights(_kind(member))[1]
    return scaled(rows.whitened, np.copysign(np.sqrt(squares), rows.residual))


def _by_position(members: Sequence[Inference], rows: Callable[[Inference], Array]) -> Array:
    return products([Keyed(_sample(member).draw.position, rows(member)) for member in members])


def _turned(member: Inference, quarters: int) -> Array:
    """A row's parts in V_sampling and V_data, turned so that the first holds all but the proxy's.

    The product of two fits is then right also where one has weighted a row up for missing ones.
    """
    draw = _sample(member).draw
    angle = np.arctan2(draw.weight**0.5, draw.variance_weight**0.5)[:, None] + quarters * np.pi / 2
    sampling = _sampling_rows(member, _kind(member))
    return np.asarray(np.cos(angle) * sampling + np.sin(angle) * _data_rows(member))


def _codes(members: Sequence[Inference], way: int) -> list[Array]:
    """A pickle keeps only each fit's own codes, which agree if the fits have the same rows."""
    if members[0].request.groups:
        labels = (_sample(k).labels(k.request.groups[way]).objects() for k in members)
        return common_codes(list(labels))
    if not _same_rows(members):
        raise DataError(f"{PURPOSE} needs the clusters' labels. Pass groups= to fit() again.")
    return [np.asarray(member.request.clusters[way]) for member in members]


def _cluster_sums(
    members: Sequence[Inference],
    rows: Callable[[Inference], Array],
    within: Sequence[Array],
    chosen: Sequence[int],
) -> list[Keyed]:
    ways = [*(_codes(members, way) for way in chosen), *filter(len, [within])]
    codes = intersection([np.concatenate(way) for way in ways])
    each = np.split(codes, np.cumsum([len(part) for part in ways[0][:-1]], dtype=int))
    return [Keyed(keys, rows(member)) for keys, member in zip(each, members, strict=True)]


def _weighted(member: Inference) -> Array:
    return HeldInfluences(member.fit).sampling_rows("HC0") * _sample(member).draw.weight[:, None]


def by_cluster(
    members: Sequence[Inference],
    within: Sequence[Array] = (),
    rows: Callable[[Inference], Array] = _weighted,
) -> Array:
    """The clusters are split by each fit's codes ``within``, if there are any."""
    sums = partial(_cluster_sums, members, rows, within)
    return over_clusters(members, sums, len(members[0].request.clusters))


def _left_out(
    members: Sequence[Inference], codes: Sequence[Array], rows: Callable[[Inference], Array]
) -> Array:
    """(G - 1)/G times the products of the changes in θ without each cluster."""
    steps = [
        _influences(member).leave_out(own, rows(member))[0]
        for member, own in zip(members, codes, strict=True)
    ]
    found = products([Keyed(np.arange(len(each)), each) for each in steps])
    return found * (1 - 1 / max(map(len, steps)))


def _units(members: Sequence[Inference]) -> list[Array]:
    samples = [_sample(member) for member in members]
    labels = [found for sample in samples if (found := sample.unit_labels()) is not None]
    if len(labels) == len(samples):
        return common_codes(labels)
    if not _same_rows(members):
        raise DataError(f"{PURPOSE} needs the plan's clusters. Fit again from the plan.")
    return [np.asarray(sample.units) for sample in samples]


def of_one_sample(members: Sequence[Inference]) -> Array:
    first = members[0]
    plain = partial(_sampling_rows, kind="HC0", plain=True)
    units = [] if _sample(first).units is None else _units(members)
    if units:
        sampling = _left_out(members, units, partial(_sampling_rows, kind="HC0"))
    else:
        sampling = _by_position(members, lambda member: _sampling_rows(member, _kind(member)))
    if first.request.target == "ols":
        return sampling
    if not first.covariance.clusters:
        if units:
            return sampling + _by_position(members, _data_rows)
        return np.add(*(_by_position(members, partial(_turned, quarters=k)) for k in (0, 1)))
    if first.covariance.kind == "CR3":
        total = _left_out(members, _codes(members, 0), _weighted)
    else:
        total = by_cluster(members)
    corrected = any(member.uncorrected for member in members)
    if not (units or corrected):
        return total
    before = by_cluster(members, units, plain) if units else _by_position(members, plain)
    # Once a proxy has shrunk V_sampling, a V_data that chance made 0 would leave no correlation.
    floor = _by_position(members, _data_rows) if corrected else 0.0
    return np.asarray(sampling + floor + positive_part(total - before - floor))


def _complete(positions: Array, values: Values, block: Block) -> tuple[int, Array]:
    inside = positions[(block.start <= positions) & (positions < block.start + block.size)]
    return values.rows.count, values.rows.positions().searchsorted(inside)


def _ranks(sample: Subsample) -> Array:
    """The sampled rows' places among the complete ones."""
    rows, before, found = sample.all_rows(PURPOSE).data.rows, 0, []
    if rows.total() == rows.source.n_rows:
        return sample.draw.position
    for count, ranks in rows.map(partial(_complete, sample.draw.position), "Covariance"):
        found.append(before + ranks)
        before += count
    return np.concatenate(found)


def _by_random_number(member: Inference) -> Keyed:
    if not member.fit.sample.held:
        return Keyed(np.empty(0, int), np.empty((0, len(member.covariance.total))))
    sample, rows = _sample(member), _sampling_rows(member, _kind(member))
    if not sample.draw.replace:
        return Keyed(_ranks(sample), rows)
    count = sample.draw.count * ~sample.draw.certain
    rows = np.repeat(rows / np.sqrt(sample.draw.count)[:, None], count, axis=0)
    return Keyed(draw_numbers(sample.seed or 0, len(rows)), rows)


def of_separate_draws(members: Sequence[Inference]) -> Array:
    """V_sampling. Draws with one seed are related only through the random numbers they share."""
    return products(list(map(_by_random_number, members)))
