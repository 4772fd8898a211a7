"""The user's options for inference, in our spelling or statsmodels', and the one path to answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from subsampled_ols._combinations import SERIAL
from subsampled_ols._helpers.checks import check_flag
from subsampled_ols._helpers.messages import choice, nearest, warn
from subsampled_ols._helpers.types import Named, PerRow
from subsampled_ols.errors import InferenceWarning, InputTypeError, OptionError
from subsampled_ols.fitting import Fit
from subsampled_ols.inference._infer import infer, warn_of_rank
from subsampled_ols.inference._inference import Inference, Severe
from subsampled_ols.inference._records import CLUSTERED, ROBUST, Request, Serial
from subsampled_ols.inference.serial._options import OVER_TIME, take_serial
from subsampled_ols.sources import computed

_CR3 = "'CR3' here, and needs groups="
_NEAREST = {
    **dict.fromkeys(["nw", "newey-west", "newey_west", "kernel"], "It is called 'HAC' here"),
    **dict.fromkeys(["driscoll-kraay", "driscoll_kraay"], "It is called 'DK' here"),
    **dict.fromkeys(["fixed scale", "fixed_scale"], "The nearest is 'nonrobust'"),
    **dict.fromkeys(["robust", "hetero"], "Use 'HC1' or 'HC3'"),
    "iid": "Use 'nonrobust'",
    **dict.fromkeys(["cr1", "crv1"], "It is called 'cluster' here, and needs groups="),
    "cr2": f"The nearest is {_CR3}",
    "crv3": f"It is called {_CR3}",
}
_KINDS = [*ROBUST, "nonrobust", "population", "asymptotic", *CLUSTERED, *SERIAL]
_OLDER = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}  # statsmodels has both
_COV_KWDS = ["groups", "use_t", "use_correction", "df_correction"]


def _ways(groups: PerRow | None) -> list[PerRow]:
    """One grouping, or two."""
    groups = computed(groups)
    if isinstance(groups, Mapping):
        raise InputTypeError("groups must name a column, as in groups='firm', or a pair of them.")
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) <= 3:
        ways = list(groups)
    else:
        ways = [] if groups is None else [groups]
    if len(ways) > 2:
        raise OptionError(
            f"groups= holds {len(ways)} groupings. Clustering can be one-way or two-way."
        )
    return list(map(computed, ways))


@dataclass(frozen=True)
class InferenceOptions:
    """How to infer. A field is None if it was not given."""

    target: str | None
    kind: str | None
    groups: Sequence[PerRow]  # none, one or two ways
    use_t: bool | None
    use_correction: bool | None
    df_correction: bool | None
    serial: Serial | None = None

    @classmethod
    def check(
        cls,
        target: str | None,
        cov_type: str | None,
        groups: PerRow | None = None,
        cov_kwds: Named | None = None,
        use_t: bool | None = None,
    ) -> Self:
        if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
            raise InputTypeError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
        if hint := _NEAREST.get(str(cov_type).casefold()):
            raise OptionError(f"cov_type={cov_type!r} is not one of our names. {hint}.")
        given, kind, serial = dict(cov_kwds or {}), None, None
        if cov_type is not None:
            kind = choice("cov_type", _OLDER.get(str(cov_type).casefold(), cov_type), _KINDS)
        if kind in SERIAL:
            serial, groups = take_serial(kind, given, groups), None
        for key in given:
            if key in OVER_TIME:
                raise OptionError(f"cov_kwds[{key!r}] is for cov_type='HAC' or 'DK'. Name one too.")
            if key not in _COV_KWDS:
                close = nearest(str(key), [*_COV_KWDS, *(OVER_TIME if serial else ())])
                raise OptionError(f"cov_kwds has no key {key!r} here. {close}")
        if groups is not None and "groups" in given:
            raise OptionError("groups was given twice. Pass it alone or in cov_kwds, not both.")
        ways = _ways(given.pop("groups", groups))
        given["use_t"] = given.get("use_t") if use_t is None else use_t
        flags = {key: check_flag(key, value) for key, value in given.items() if value is not None}
        if target is not None:
            target = choice("target", target, ["beta0", "ols", "full"]).replace("full", "ols")
        kind = kind or ("cluster" if ways else None)
        if ways and kind not in CLUSTERED:
            raise OptionError(
                f"groups= has no effect with cov_type={cov_type!r}. Use cov_type='cluster' or "
                "'CR3', or leave groups out."
            )
        use_t, corrected, fewer = map(flags.get, _COV_KWDS[1:])
        return cls(target, kind, ways, use_t, corrected, fewer, serial)

    @property
    def columns(self) -> list[str]:
        """Those of the data that the covariance will read."""
        over_time = (self.serial.time, self.serial.unit) if self.serial else ()
        named = [way for way in (*self.groups, *over_time) if isinstance(way, str)]
        return [
            *named,
            *(part.strip() for name in named if "^" in name for part in name.split("^")),
        ]

    def changes(self) -> dict[str, Any]:
        """The fields of a ``Request`` that these options set, apart from its clusters."""
        given = vars(self) | {"groups": None}
        return {name: value for name, value in given.items() if value is not None}


def analyse(fit: Fit, options: InferenceOptions) -> Inference:
    """Infer, and warn of whatever is plainly wrong."""
    warn_of_rank(fit)
    return answer(fit, Request(fit.sample.default_target, None), options)


def answer(fit: Fit, earlier: Request, options: InferenceOptions) -> Inference:
    """What the options leave open stays as in the earlier request."""
    request = replace(earlier, **options.changes())
    if options.groups:
        clusters = fit.sample.clusters(options.groups)
        request = replace(request, clusters=clusters, groups=options.groups)
    inference = infer(fit, request)
    if inference.clustering_ignored:
        warn(inference.selection.clustering_note, InferenceWarning)
    for doubt in inference.doubts:
        if isinstance(doubt, Severe):
            warn(str(doubt), InferenceWarning)
    return inference
