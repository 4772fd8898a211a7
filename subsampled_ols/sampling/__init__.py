"""Scores, probabilities and draws. It hands over a Sample.

A ``Sample`` is a ``Census`` (all rows, streamed, for FULL), a ``DrawnSample`` (drawn from data at
hand) or a ``PlannedSample`` (kept for later). The last two are kinds of ``Subsample``, which holds
its rows in memory. With ``fraction=``, a source's ``Segments`` give a ``Part``, which every later
stage takes for the whole data.
"""

from subsampled_ols.sampling._clusters import whole_clusters
from subsampled_ols.sampling._draws import (
    Draw,
    as_if_drawn,
    by_priority,
    draw_numbers,
    expected_counts,
)
from subsampled_ols.sampling._exact import gram_of_all_rows, norms_of_shifts
from subsampled_ols.sampling._gaps import Gaps
from subsampled_ols.sampling._groups import Groups, Labels, SegmentLabels, cluster_codes
from subsampled_ols.sampling._planned import Earlier, PlannedSample, Ratings, Study, wave_shares
from subsampled_ols.sampling._population import PilotedPopulation, Population, ScoredPopulation
from subsampled_ols.sampling._sample import Census, DrawnSample, Sample, Subsample
from subsampled_ols.sampling._segments import (
    FEWEST_SEGMENTS,
    SegmentDraw,
    describe,
    draw_segments,
    segments_for,
)
from subsampled_ols.sampling.scoring._compare import compare
from subsampled_ols.sampling.scoring._distribution import (
    Distribution,
    Mixture,
    RowScores,
    Scoring,
    Summand,
)
from subsampled_ols.sampling.scoring._methods import METHODS
from subsampled_ols.sampling.scoring._scheme import (
    Scheme,
    ScoringOptions,
    default_size,
    small_enough_for_full,
)
from subsampled_ols.sampling.scoring._scores import (
    GramInverse,
    Scored,
    Scorer,
    leverage_map,
    random_directions,
    residual_map,
)
