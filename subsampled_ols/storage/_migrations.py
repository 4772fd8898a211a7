"""Bring the state of a pickle from an earlier release up to today's format."""

from subsampled_ols.storage._schema import Stored

_RENAMED = {
    "GLM": {"nuisance": "mean_response"},
    "Quantile": {"nuisance": "bandwidth", "auxiliary": "log_spread"},
}


def _from_version_1(state: Stored) -> Stored:
    estimate, covariance, rows = state["estimate"], state["covariance"], state["sample"]
    checks = {
        "effective_clusters": None,
        "shortfall": 0.0,
        "understated": (),
        "replaced": None,
        "eventless": (),
    }
    later: Stored = {"mean_weight": 1.0, "model_based": None, "cautions": (), "statistics": {}}
    return state | {
        "estimate": estimate | later | {"coefficients": estimate["root"] @ estimate["theta"]},
        "sample": rows
        and rows
        | {
            "gaps": ((), 0.0),
            "full_as_fast": False,
            "prior": 1.0,
            "offset": 0.0,
            "groups": () if rows["groups"] is None else [rows["groups"]],
        },
        "covariance": covariance | checks,
        "asked": "cluster" if covariance["clustering_ignored"] else covariance["kind"],
        "meat": None,
        "estimator": {"name": "OLS"},
        "correction": None,
        "options": {"use_t": None, "use_correction": True, "df_correction": True},
    }


def _from_version_3(state: Stored) -> Stored:
    """Version 2 is the same, without some keys that have defaults."""
    names = _RENAMED.get(state["estimator"]["name"], {})
    estimate = {names.get(key, key): value for key, value in state["estimate"].items()}
    facts, rows, segments = state["facts"], state["sample"], state.get("segments")
    supplied, chosen_as = bool(rows) and facts["seed"] is None, "sample" if rows else "FULL"
    if supplied or state["correction"]:  # no other plan left a sign
        chosen_as = "plan" if rows.get("units") is None else "whole clusters"
    remarks = segments["remarks"] if segments else ()
    return (
        {"absorbed": None, "segments": None, "deletions": None, "refinement": None}
        | state
        | {
            "estimate": estimate,
            "statistics": estimate["statistics"],
            "facts": facts | {"chosen_as": chosen_as, "supplied": supplied, "remarks": remarks},
        }
    )


def migrated(state: Stored) -> Stored:
    version = state["version"]
    state = _from_version_1(state) if version == 1 else state
    return _from_version_3(state) if version <= 3 else state
