"""A result as builtins and arrays, so that pickles do not depend on our internal classes.

- ``version``: 4.
- ``design``, ``facts``: As in a plan file, with the response and the formula's functions. Since
  version 4 the facts also say how the rows were chosen, and hold the summary's remarks.
- ``estimate``: The coefficients, and what is needed to test and predict with them. Since version 4
  the measures of fit stand apart, as ``statistics``.
- ``sample``: The sampled rows, their draw, their ``groups`` and any ``units`` that were drawn
  whole; None for FULL.
- ``target``, ``covariance``: What the intervals are about, and the covariance that was used.
- ``estimator``: Since version 2: ``OLS``, ``GLM`` with its family and link (since version 3 also
  their parameter and the scale), or ``Quantile`` with its q.
- ``correction``: Since version 2: a proxy's correction, or None. Since version 3 it also has the
  errors allowed for, and what the summary says of the proxy.
- ``asked``, ``options``, ``meat``: Since version 2: the ``cov_type`` that was asked for, its
  options, and the sums over all rows behind ``population``.
- ``refinement``: Since version 4: a refined fit's passes, its distance bound and its meat, or None.
- ``absorbed``: Since version 3: each absorbed factor's levels and effects, or None.
- ``labels``, ``members``, ``total``: Only these and a ``version`` of 1 make up the results of
  several responses: their names, their own results, and their joint covariance.
- ``segments``, ``deletions``: Since version 3: what share of the data was read, and the change in
  the estimate without each segment.

Since version 4, ``instruments`` holds their names, first stages and tests, and ``periods`` what a
covariance over time found. Either may be absent.
"""

from dataclasses import fields, replace

from subsampled_ols.errors import DataError
from subsampled_ols.fitting import (
    CorrectedFit,
    Correction,
    Fit,
    Influence,
    Refinement,
    SubsampleFit,
    estimator_from,
    settings_of,
)
from subsampled_ols.formula import Absorbed, Effect, Factor, Instruments
from subsampled_ols.inference import (
    Covariance,
    Deletions,
    Inference,
    Periods,
    PopulationMeat,
    ReducedForm,
    Request,
    Test,
    inference_of,
    selection_of,
)
from subsampled_ols.sampling import METHODS, Census, Gaps, Sample, Scheme, SegmentDraw, Subsample
from subsampled_ols.sources import Codebook
from subsampled_ols.storage._migrations import migrated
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

VERSION = 4
_FACTS = Schema(Sample, "chosen_as supplied remarks")
_ROWS = Schema(Subsample, "index x y prior offset full_as_fast").added(
    units=None, frequency=1.0, measured=(), unexplained=None
)
_COVARIANCE = Schema(
    Covariance,
    "kind total parts clusters effective_clusters shortfall understated replaced eventless",
).added(hidden=(), approximate=False)
_OPTIONS = Schema(Request, "use_t use_correction df_correction")
_CONTROL = Schema(Influence, "whitened residual leverage variance")
_CORRECTION = Schema(Correction, "step").added(
    unseen=None, chances=None, far_out=None, alone=None, agreement=()
)
_SEGMENTS = Schema(SegmentDraw, "read total unit seed growth cautions levels_unread edges").added(
    origins=None, lacking=(), uneven=False
)
_DELETIONS = Schema(Deletions, "steps kind alone too_skewed")
_ABSORBED = Schema(Absorbed, "slack noise singletons total weight").added(redundant=(), separated=0)
_REFINEMENT = Schema(Refinement, "passes bound kind meat leak")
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


def _write_instruments(inference: Inference) -> Stored | None:
    """The tests are worked out now, while the data are at hand."""
    if (checks := inference.instruments) is None:
        return None
    return {
        "names": tuple(inference.design.instruments or ()),
        "first_stages": {name: to_state(stage) for name, stage in checks.first_stages.items()},
        "strength": {name: _plain(tests) for name, tests in checks.strength.items()},
        "validity": _plain(checks.validity),
        "reduced_form": checks.reduced_form and tuple(checks.reduced_form),
    }


def _plain(tests: dict[str, Test]) -> Stored:
    return {name: tuple(test) for name, test in tests.items()}


def _read_instruments(stored: Stored | None) -> Stored:
    def tests(part: Stored) -> dict[str, Test]:
        return {name: Test(*values) for name, values in part.items()}

    if not stored:
        return {}
    return {
        "first_stages": {name: from_state(state) for name, state in stored["first_stages"].items()},
        "strength": {name: tests(part) for name, part in stored["strength"].items()},
        "validity": tests(stored["validity"]),
        "reduced_form": stored["reduced_form"] and ReducedForm(*stored["reduced_form"]),
    }


def to_state(inference: Inference) -> Stored:
    fit, request, rows, correction = inference.fit, inference.request, None, None
    if isinstance(fit, CorrectedFit):
        control = _CONTROL.write(fit.correction.control)
        correction = _CORRECTION.write(fit.correction) | {"control": control}
        fit = fit.plain
    if isinstance(fit.sample, Subsample):
        draw = DRAW.write(fit.sample.draw)
        rows = _ROWS.write(fit.sample) | {
            "draw": draw,
            "groups": request.clusters,
            "gaps": tuple(fit.sample.gaps),
        }
    return {
        "version": VERSION,
        "design": write_design(fit.design, _write_factor),
        "absorbed": _write_absorbed(fit),
        "instruments": _write_instruments(inference),
        "periods": inference.covariance.periods and tuple(inference.covariance.periods),
        "facts": write_facts(fit.sample) | _FACTS.write(fit.sample),
        "estimator": settings_of(fit.estimator),
        "estimate": vars(fit.estimate),
        "statistics": dict(fit.statistics),
        "refinement": fit.refinement and _REFINEMENT.write(fit.refinement),
        "sample": rows,
        "target": request.target,
        "covariance": _COVARIANCE.write(inference.settled),
        "correction": correction,
        "asked": request.kind,
        "options": _OPTIONS.write(request),
        "meat": request.meat and _MEAT.write(request.meat),
        "segments": _SEGMENTS.write(fit.sample.segments),
        "deletions": request.deletions and _DELETIONS.write(request.deletions),
    }


def from_state(state: Stored) -> Inference:
    if state["version"] > VERSION:
        raise DataError(
            f"This result was pickled in format {state['version']}, by a newer subsampled_ols. "
            "Upgrade the package to open it."
        )
    state = migrated(state)
    covariance, rows = _COVARIANCE.read(state["covariance"]), state["sample"]
    meat = state["meat"] and _MEAT.read(state["meat"])
    request = Request(
        state["target"],
        state["asked"],
        rows["groups"] if rows else (),
        meat,
        deletions=state["deletions"] and _DELETIONS.read(state["deletions"]),
        **_OPTIONS.arguments(state["options"]),
    )
    if periods := state.get("periods"):
        covariance = replace(covariance, periods=Periods(*periods))
    known = _read_instruments(state.get("instruments"))
    return inference_of(selection_of(_read_fit(state)), request, covariance, **known)


def _read_fit(state: Stored) -> Fit:
    estimator, stored = estimator_from(state["estimator"]), state["estimate"]
    names = stored.keys() & {part.name for part in fields(estimator.estimate_type)}
    estimate = estimator.estimate_type(**{name: stored[name] for name in names})
    facts, rows = state["facts"], state["sample"]
    shared = SAMPLE.arguments(facts) | _FACTS.arguments(facts)
    shared["segments"] = _SEGMENTS.read(state["segments"]) if state["segments"] else SegmentDraw()
    shared["design"] = read_design(state["design"], _read_factor)
    if instruments := state.get("instruments"):
        shared["design"] = replace(shared["design"], instruments=Instruments(*instruments["names"]))
    if rows is None:
        if absorbed := state["absorbed"]:
            shared["design"] = replace(shared["design"], absorbed=_read_absorbed(absorbed))
        kept = {
            "refinement": state["refinement"] and _REFINEMENT.read(state["refinement"]),
            "stored_statistics": state["statistics"],
            "stored_effects": absorbed["values"] if absorbed else (),
        }
        return Fit(Census(**shared), estimator, estimate, **kept)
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
    fit = SubsampleFit.of(sample, estimator, estimate)
    if (stored := state["correction"]) is None:
        return fit
    return CorrectedFit.by(fit, _CORRECTION.read(stored, control=_CONTROL.read(stored["control"])))
