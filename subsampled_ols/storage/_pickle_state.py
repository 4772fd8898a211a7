"""A result as builtins and arrays, so that pickles do not depend on our internal classes."""

from dataclasses import replace
from typing import Any

from subsampled_ols.errors import DataError
from subsampled_ols.fitting import (
    CorrectedFit,
    Correction,
    Estimate,
    Fit,
    Glm,
    GlmEstimate,
    Influence,
    LeastSquares,
    Quantile,
    QuantileEstimate,
    SubsampleFit,
)
from subsampled_ols.formula import Absorbed, Effect, Factor
from subsampled_ols.inference import Covariance, Deletions, Inference, PopulationMeat, Question
from subsampled_ols.sampling import METHODS, Census, Gaps, Scheme, SegmentDraw, Subsample
from subsampled_ols.sources import Codebook
from subsampled_ols.storage._schema import (
    DRAW,
    FACTOR,
    SAMPLE,
    Schema,
    Stored,
    read_design,
    write_design,
    write_facts,
)

VERSION = 3

_ESTIMATE = (
    "coefficients theta root aliased alias_null sample_null constant scale spread mean_weight "
    "model_based cautions"
)
# By the estimator's name: its own schema, and that of its estimate.
_ESTIMATORS: dict[str, tuple[Schema[Any], Schema[Any]]] = {
    "OLS": (Schema(LeastSquares, ""), Schema(Estimate, _ESTIMATE)),
    "GLM": (
        Schema(Glm, "family link").added(parameter=None, scale=None, eql=False),
        Schema(GlmEstimate, _ESTIMATE, nuisance="mean_response").added(
            dispersion=1.0, separation="", frequency=None
        ),
    ),
    "Quantile": (
        Schema(Quantile, "q"),
        Schema(QuantileEstimate, _ESTIMATE, nuisance="bandwidth", auxiliary="log_spread").added(
            wide_share=0.0, wide_factor=1.0
        ),
    ),
}
_ROWS = Schema(Subsample, "index x y prior offset full_as_fast").added(units=None, frequency=1.0)
_COVARIANCE = Schema(
    Covariance,
    "kind total parts clusters effective_clusters shortfall understated replaced eventless",
)
_OPTIONS = Schema(Question, "use_t use_correction df_correction")
_CONTROL = Schema(Influence, "whitened residual leverage variance")
_CORRECTION = Schema(Correction, "step").added(
    unseen=None, chances=None, far_out=None, alone=None, agreement=()
)
_SEGMENTS = Schema(
    SegmentDraw, "read total unit seed growth remarks cautions levels_unread edges"
).added(origins=None, lacking=(), uneven=False)
_DELETIONS = Schema(Deletions, "steps kind alone too_skewed")
_ABSORBED = Schema(Absorbed, "slack noise singletons total weight")
_MEAT = Schema(PopulationMeat, "sampling data per_draw plain curvature")


def _write_factor(factor: Factor) -> Stored:
    return FACTOR.write(factor) | {"scope": factor.pickled_scope(), "trusted": factor.trusted}


def _read_factor(stored: Stored) -> Factor:
    return FACTOR.read(stored, scope=stored["scope"], trusted=stored["trusted"])


def _write_absorbed(fit: Fit) -> Stored | None:
    if (absorbed := fit.design.absorbed) is None:
        return None
    effects = [
        {
            "name": effect.name,
            "columns": effect.columns,
            "parts": list(map(_write_factor, effect.parts)),
            "labels": [book.labels for book in effect.books],
        }
        for effect in absorbed.effects
    ]
    return _ABSORBED.write(absorbed) | {"effects": effects, "values": list(fit.effects)}


def _read_absorbed(stored: Stored) -> Absorbed:
    effects = [
        Effect(
            effect["name"],
            effect["columns"],
            parts=list(map(_read_factor, effect["parts"])),
            books=list(map(Codebook, effect["labels"])),
        )
        for effect in stored["effects"]
    ]
    return _ABSORBED.read(stored, effects=effects)


def to_state(inference: Inference) -> Stored:
    fit, question, rows = inference.fit, inference.question, None
    (of_estimator, of_estimate), correction = _ESTIMATORS[fit.estimator.name], None
    if isinstance(fit, CorrectedFit):
        control = _CONTROL.write(fit.correction.control)
        correction = _CORRECTION.write(fit.correction) | {"control": control}
        fit = fit.plain
    if isinstance(fit.sample, Subsample):
        draw = DRAW.write(fit.sample.draw)
        rows = _ROWS.write(fit.sample) | {
            "draw": draw,
            "groups": question.clusters,
            "gaps": tuple(fit.sample.gaps),
        }
    return {
        "version": VERSION,
        "design": write_design(fit.design, _write_factor),
        "absorbed": _write_absorbed(fit),
        "facts": write_facts(fit.sample),
        "estimator": {"name": fit.estimator.name, **of_estimator.write(fit.estimator)},
        "estimate": of_estimate.write(fit.estimate) | {"statistics": dict(fit.statistics)},
        "sample": rows,
        "target": question.target,
        "covariance": _COVARIANCE.write(inference.covariance),
        "correction": correction,
        "asked": question.kind,
        "options": _OPTIONS.write(question),
        "meat": question.meat and _MEAT.write(question.meat),
        "segments": _SEGMENTS.write(fit.sample.segments),
        "deletions": question.deletions and _DELETIONS.write(question.deletions),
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


def from_state(state: Stored) -> Inference:
    if state["version"] > VERSION:
        raise DataError(
            f"This result was pickled in format {state['version']}, by a newer subsampled_ols. "
            "Upgrade the package to open it."
        )
    state = _from_version_1(state) if state["version"] == 1 else state
    state = {"segments": _SEGMENTS.write(SegmentDraw()), "deletions": None} | state  # version 2
    covariance, rows = _COVARIANCE.read(state["covariance"]), state["sample"]
    meat = state["meat"] and _MEAT.read(state["meat"])
    question = Question(
        state["target"],
        state["asked"],
        rows["groups"] if rows else (),
        meat,
        deletions=state["deletions"] and _DELETIONS.read(state["deletions"]),
        **_OPTIONS.arguments(state["options"]),
    )
    return Inference(_read_fit(state), question, covariance)


def _read_fit(state: Stored) -> Fit:
    of_estimator, of_estimate = _ESTIMATORS[state["estimator"]["name"]]
    estimator, estimate = of_estimator.read(state["estimator"]), of_estimate.read(state["estimate"])
    facts, rows = state["facts"], state["sample"]
    shared = SAMPLE.arguments(facts)
    shared["segments"] = _SEGMENTS.read(state["segments"])
    shared["design"] = read_design(state["design"], _read_factor)
    if rows is None:
        statistics = state["estimate"]["statistics"]
        if absorbed := state.get("absorbed"):
            shared["design"] = replace(shared["design"], absorbed=_read_absorbed(absorbed))
        stored = {
            "stored_statistics": statistics,
            "stored_effects": absorbed["values"] if absorbed else (),
        }
        return Fit(Census(**shared), estimator, estimate, **stored)
    scheme = Scheme(
        facts["method"] if facts["method"] in METHODS else "UNIF",
        leverage_mix=facts["leverage_mix"],
        focus=() if facts["focused"] else None,  # only the summary still needs it
        residual_aware=facts["residual_aware"],
    )
    draw, unmeasured = DRAW.read(rows["draw"]), facts["unmeasured"]
    sample = _ROWS.read(
        rows, scheme=scheme, draw=draw, unmeasured=unmeasured, gaps=Gaps(*rows["gaps"]), **shared
    )
    fit = SubsampleFit.of(sample, estimator, estimate, sample.x @ estimate.root)
    if (stored := state["correction"]) is None:
        return fit
    return CorrectedFit.by(fit, _CORRECTION.read(stored, control=_CONTROL.read(stored["control"])))
