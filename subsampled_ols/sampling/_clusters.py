"""Draw whole clusters, by priority sampling on the sums of their rows' probabilities."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Values
from subsampled_ols.sampling._draws import Draw, expected_counts, priorities
from subsampled_ols.sampling._groups import Groups
from subsampled_ols.sampling.scoring._distribution import Distribution, Mixture, RowScores
from subsampled_ols.sources import Block, Codebook

_SUMMARY = {"first": "min", "mass": "sum", "certain": "max"}


def _of_block(
    scores_of: Callable[[Values, Block], RowScores],
    mixture: Mixture,
    groups: Groups,
    book: Codebook,
    values: Values,
    block: Block,
) -> pd.DataFrame:
    scores = scores_of(values, block)
    rows = {"first": values.rows.positions(), "mass": scores.drawable(mixture)}
    rows["certain"] = np.isin(np.arange(values.rows.count), scores.certain)
    return pd.DataFrame(rows).groupby(book.codes(groups.of(values, block)[0])).agg(_SUMMARY)


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).groupby(level=0).agg(_SUMMARY)


def _rows_in(
    chosen: pd.Index, groups: Groups, book: Codebook, values: Values, block: Block
) -> Array:
    places = chosen.get_indexer(book.codes(groups.of(values, block)[0]))
    return np.array([values.rows.positions(), places])[:, places >= 0]


def whole_clusters(
    distribution: Distribution, column: str, r: int, seed: int, *, equally: bool
) -> tuple[Draw, Array]:
    """The rows of r clusters, each with its cluster's chance, and the clusters' codes.

    A cluster with a certain row is certain. ``equally`` gives the others the same chance.
    """
    data = distribution.data
    (book,) = (groups := Groups.open([column], data)).codebooks(data)
    job = partial(_of_block, distribution.scores_of, distribution.drawn, groups, book)
    parts = data.rows.map(job, "Clusters", merge=_joined, also=[column])
    # In the order of the data, so that a seed gives the same clusters from any source.
    table = reduce(_joined, parts).sort_values("first")
    certain = table["certain"].to_numpy()
    mass = np.where(certain, 0.0, 1.0 if equally else table["mass"])
    if not certain.sum() + 1 < r <= (most := np.count_nonzero(certain | (mass > 0))):
        raise OptionError(
            f"With cluster=, r counts clusters. The data have {most:,} values of {column!r} to "
            f"draw from, so r must be from {certain.sum() + 2} to {most:,}, not {r:,}."
        )
    probability = mass / mass.sum()
    marks = np.where(certain, np.inf, priorities(probability, seed))
    order = np.argsort(-marks, kind="stable")
    rate = 1 / marks[order[r]] if r < most else np.inf
    pick = partial(_rows_in, table.index[order[:r]], groups, book)
    position, places = np.hstack(list(data.rows.map(pick, "Drawing", also=[column])))
    own, count = order[places], np.ones(len(position), np.int64)
    expected = np.where(certain, 1.0, expected_counts(probability, rate, False))[own]
    draw = Draw(position, count, expected, probability[own], certain[own], False, float(rate))
    return draw, pd.factorize(own)[0]
