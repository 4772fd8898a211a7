"""From a formula and a source to a design: schema first, then only the passes it needs."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array, Named
from subsampled_ols.errors import (
    DataError,
    FormulaError,
    FormulaWarning,
    _NoColumnError,
    _TooFewRowsError,
)
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._absorbed import Absorbed, Effect
from subsampled_ols.formula._design import Design, Instruments, columns_of
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._limits import MOST_COLUMNS, MOST_LISTED_LEVELS, too_wide
from subsampled_ols.formula._specification import Specification
from subsampled_ols.formula.evaluation._comparisons import warn_of_dates
from subsampled_ols.formula.evaluation._evaluate import Values, evaluate
from subsampled_ols.formula.evaluation._extras import open_extras
from subsampled_ols.formula.evaluation._rows import CompleteRows
from subsampled_ols.formula.learning import _response
from subsampled_ols.formula.learning._effects import learn_effects
from subsampled_ols.formula.learning._instruments import Terms, with_instruments
from subsampled_ols.formula.learning._levels import require_references, warn_of_reference
from subsampled_ols.formula.learning._planned import AllRows
from subsampled_ols.formula.learning._scan import scan_levels
from subsampled_ols.formula.learning._states import learn_states
from subsampled_ols.formula.learning._totals import warn_of_sums, warn_of_totals
from subsampled_ols.formula.learning._width import require_narrow
from subsampled_ols.formula.parsing._algebra import parse
from subsampled_ols.formula.parsing._case import match_case
from subsampled_ols.formula.parsing._effects import doubts_about_bars, split_formula
from subsampled_ols.formula.parsing._expression import bare_names
from subsampled_ols.formula.parsing._indicators import short_names, with_indicators
from subsampled_ols.formula.parsing._rewrite import quote, quoting_hint, require_short, rewrite
from subsampled_ols.sources import Block, Source

_PROBE_ROWS = 256


class Learnt(NamedTuple):
    design: Design
    rows: CompleteRows  # those to which the design applies
    probed: Block  # a few of them


def learn(
    specification: Specification,
    source: Source,
    *,
    also: Sequence[str] = (),
    trusted: bool = True,
    measured: bool = True,
    planned: Design | None = None,
    all_rows: AllRows | None = None,
    events: bool = False,
) -> Learnt:
    """Parse a formula, and learn its types, levels and transform states from a source.

    The columns in ``also`` are read along with the formula's. Unless ``measured``, the response
    does not exist yet and is passed over. To extend a plan, pass its design as ``planned`` and
    its formula already rewritten. If the source is only a plan's sample, ``all_rows`` says what
    is known of the others. With ``events`` the response may have two levels.
    """
    formula, scope = specification.formula, specification.scope
    legacy = planned is not None and planned.legacy
    match_case(formula, source, scope)
    try:
        slopes, absorbed, first_stage, _ = split = split_formula(formula)
        parts = _absorbed_parts(absorbed, source, scope)
        variables = split.variables(specification.others(source.variables))
        text = require_short(slopes) if planned else rewrite(slopes, variables)
        model = parse(text, legacy=legacy, pairs=events, several=not measured)
        if absorbed:  # they span a constant, which decides how other factors are coded
            model = replace(model, terms=[(), *filter(None, model.terms)], stray_zero=False)
        label = model.response
        if model.pair and measured:
            trials = "({}) + ({})".format(*model.pair)
            model = replace(model, response=f"I(({model.pair[0]}) / ({trials}))")
            specification = replace(
                specification, extras=specification.extras._replace(trials=trials)
            )
        if specification.response is not None:
            model = replace(model, response=quote(specification.response))
        left = [(model.response,)] if measured and model.response else []
        terms, labels = Terms.of(model.terms, first_stage), dict[str, str]()
        if not _has_own_i(scope, planned):
            terms = Terms(*(with_indicators(part, labels) for part in terms))
        right = [*terms.regressors, *terms.excluded]
        codes = list(dict.fromkeys(code for term in [*right, *left] for code in term))
        available = _available(codes, source, scope)
        factors = {code: Factor.parse(code, available, scope, trusted, legacy) for code in codes}
        _refuse_random_effects(factors.values())
        response = factors[left[0][0]] if left else None
        if response and any(response.name in term for term in right):
            raise FormulaError(f"{response.name} is on both sides of '~'. Remove one of them.")
        if measured and not factors:
            raise FormulaError(
                f"The formula {formula!r} uses no column. Write one such as 'y ~ x'."
            )
        regressors = {code: factor for code, factor in factors.items() if factor is not response}
        columns = columns_of([*factors.values(), *parts.values()])
        if response and model.pair:
            response.name = str(label)
        source, others = open_extras(specification.extras, source, scope, columns, also, trusted)
        if planned and not any(factor.skips_errors for factor in planned.used):
            for factor in [*factors.values(), *others.values()]:
                factor.skips_errors = False  # as in the release that made the plan
        others |= {part.name: part for part in parts.values()}
        found = _learn(
            specification, terms, regressors, response, others, source, also, all_rows, events
        )
        if labels:
            found = found._replace(design=_with_short_names(found.design, labels))
        if model.pair and measured:
            _response.warn_of_outcomes(model.pair, available, scope, found.rows, found.probed)
        if absorbed:
            found = _with_effects(found, learn_effects(absorbed, parts, found.rows))
    except FormulaError as error:
        unknown = source.hint if isinstance(error, _NoColumnError) else ""
        if hint := quoting_hint(formula, source.names) or unknown:
            raise type(error)(f"{error} {hint}") from None
        raise
    if planned:  # its formula can no longer be mended
        return found
    for message in [*model.warnings, *doubts_about_bars(slopes)]:
        warn(f"{message} {quoting_hint(formula, source.names) or ''}".strip(), FormulaWarning)
    # Beside a full set of dummies the intercept changes only how the same model is written.
    if model.stray_zero and not found.design.indicators[1:].any():
        warn(
            "The model has an intercept: a 0 or '- 1' inside brackets or a product does not remove "
            "it. To remove it, end the formula with '- 1'; for arithmetic, write as in I(x - 1).",
            FormulaWarning,
        )
    return found


def _with_short_names(design: Design, labels: dict[str, str]) -> Design:
    sides = design.instruments and Instruments(
        *(short_names(k, labels) for k in design.instruments)
    )
    short = dict(zip(design.terms, short_names(list(design.terms), labels), strict=True))
    terms = {
        name if short[name] == name else f"i({short[name].replace(':', ', ')})": span
        for name, span in design.terms.items()
    }
    terms = terms if len(terms) == len(design.terms) else design.terms
    return replace(design, names=short_names(design.names, labels), terms=terms, instruments=sides)


def _has_own_i(scope: Named, planned: Design | None) -> bool:
    """Whether i() is the user's function, and not fixest's."""
    if planned is not None:
        return any(name.startswith("i(") for name in planned.factors)
    return callable(scope.get("i"))


def _refuse_random_effects(factors: Iterable[Factor]) -> None:
    for factor in factors:
        if factor.expression.barred:
            raise FormulaError(
                f"{factor.name}: random effects are not supported. Add the factor as a term, as in "
                "'+ C(g)', or write 'y ~ x | g' for absorbed effects. For a logical or, write "
                "I(a | b)."
            )


def _available(codes: list[str], source: Source, scope: Named) -> dict[str, None]:
    """The source's columns, once it has adopted any arrays of the caller's that these name."""
    available = dict.fromkeys(source.names)
    for name in bare_names([code for code in codes if code not in available]):
        if name not in available and name in scope and source.adopt(name, scope[name]):
            available[name] = None
    return available


def _absorbed_parts(
    absorbed: Sequence[tuple[str, ...]], source: Source, scope: Named
) -> dict[str, Factor]:
    codes = list(dict.fromkeys(code for term in absorbed for code in term))
    available = _available(codes, source, scope) if codes else {}
    return {code: replace(Factor.parse(code, available, scope), name=f"| {code}") for code in codes}


def _with_effects(found: Learnt, effects: list[Effect]) -> Learnt:
    """Until their levels were known, the effects' parts stood among the extras."""
    parts = {part.name for effect in effects for part in effect.parts}
    extras = {role: factor for role, factor in found.design.extras.items() if role not in parts}
    design = replace(found.design, extras=extras, absorbed=Absorbed(effects))
    return Learnt(design, found.rows.with_factors(design.used), found.probed)


def _learn(
    specification: Specification,
    terms: Terms,
    factors: dict[str, Factor],
    response: Factor | None,
    extras: dict[str, Factor],
    source: Source,
    also: Sequence[str],
    all_rows: AllRows | None,
    events: bool,
) -> Learnt:
    formula, missing = specification.formula, specification.missing
    used = [*factors.values(), *([response] if response else [])]
    rows = open_rows(source, [*used, *extras.values()], missing, also)
    if all_rows is None:
        learn_states(*rows.to_read())
    else:
        all_rows.learn_states(rows.factors, source)
    try:
        block = probe(rows)
        codings = {
            factor.name: _examine(factor, block, factor is response, events) for factor in used
        }
    except MemoryError as error:
        raise FormulaError(
            "The formula is past the limit of memory on a few rows alone. Check the sizes that it "
            "asks for, as in levels= or knots=."
        ) from error
    warn_of_sums(rows, block)
    warn_of_dates(rows.factors, block)
    width = sum(factor.width for name, factor in factors.items() if not codings[name])
    if width > 2 * MOST_COLUMNS:
        raise too_wide(width, "The numeric terms")  # before a pass builds them
    found = scan_levels(rows, [(f, coding[1]) for f in used if (coding := codings[f.name])])
    if all_rows is not None:
        all_rows.add_levels(found, rows.factors)
    if source.partial and "subset" not in extras:
        for name, factor in factors.items():
            if name in found and factor.column is not None:
                found[name].seen.update(source.known_levels(factor.column))
    event = None
    if response and (coding := codings[response.name]):
        levels = found[response.name].levels(coding[0], rows.count or 0, spellings=False)
        response, event = _response.event(response, levels, found[response.name].provenance.codes)
        rows = CompleteRows(source, [*factors.values(), response, *extras.values()], missing)

    shapes: dict[str, int | _patsy.Coding] = {}
    for name, factor in factors.items():
        shapes[name] = factor.width
        if coding := codings[name]:
            factor.levels = found[name].levels(coding[0], rows.count or 0)
            shapes[name] = replace(coding[0], levels=factor.levels)
            require_references(factor, coding[0], partial=source.partial)
    require_narrow([*terms.regressors, *terms.excluded], factors)
    try:
        names, slices, subterms = _patsy.lay_out(terms.regressors, shapes)
    except FormulaError as error:
        coded = [shape for shape in shapes.values() if isinstance(shape, _patsy.Coding)]
        if source.partial and any(shape.absent_reference is not None for shape in coded):
            raise _TooFewRowsError(str(error)) from None
        raise
    for name, shape in shapes.items():
        if isinstance(shape, _patsy.Coding):
            warn_of_reference(name, shape)
    if not names:
        raise FormulaError(f"The formula {formula!r} has no term on the right. Add one, or '1'.")
    constant = _constant(subterms, len(names))
    design = Design(
        formula,
        names,
        slices,
        factors,
        subterms,
        response,
        constant,
        np.zeros(len(names)),
        0.0,
        extras,
        event,
    )
    if terms.excluded:
        design = with_instruments(design, terms, shapes, partial=source.partial)
    return Learnt(design, rows, block)


def open_rows(
    source: Source, factors: list[Factor], missing: str, also: Sequence[str] = ()
) -> CompleteRows:
    source.prepare(columns_of(factors) or source.names[:1], also)
    if source.n_rows == source.n_empty:
        raise _TooFewRowsError(
            "The data have no rows. Check the file, or the filter that made them."
        )
    warn_of_totals(source, factors)
    return CompleteRows(source, factors, missing)


def _first_rows(values: Values, block: Block) -> Array:
    return values.rows.positions(np.arange(min(values.rows.count, 8)))


def probe(rows: CompleteRows) -> Block:
    """A few complete rows, from which to learn types and typical values."""
    block = rows.source.head(_PROBE_ROWS, rows.columns)
    for factor in rows.factors:
        _choose_integers(factor, block)
    complete = evaluate(rows.factors, block).rows
    if complete.count:
        return block.take(complete.positions())
    positions = np.concatenate(list(rows.map(_first_rows, "Reading")))
    block = rows.source.take(positions[:_PROBE_ROWS], rows.columns)
    for factor in rows.factors:
        _choose_integers(factor, block)
    return block


def _choose_integers(factor: Factor, block: Block) -> None:
    """Arithmetic is done in floats, unless it yields levels or needs true integers."""
    if factor.column is not None:
        return
    missing = np.logical_or.reduce([block.columns[name].missing() for name in factor.columns])
    factor.widen = True
    if missing.all() or all(block.columns[name].kind != "integer" for name in factor.columns):
        return
    try:
        value, coding = factor.compute(block.take(np.flatnonzero(~missing)))
        factor.widen = coding is None and value.kind != "label"
    except FormulaError:
        factor.widen = False


def _examine(
    factor: Factor, block: Block, response: bool, events: bool
) -> tuple[_patsy.Coding, bool] | None:
    """Set a numeric factor's width; for another, return its coding and whether C() gave it."""
    if factor.column is not None and factor.name == factor.column:
        column, coding = block.columns[factor.column], None
    else:
        column, coding = factor.compute(block)
        factor.learn_orders(block)
    if column.kind == "time" and coding is None:
        name, column_of = factor.name, f"df[{factor.name!r}]" if factor.column else "values"
        since = (
            column_of if column.values.dtype.kind == "m" else f"({column_of} - {column_of}.min())"
        )
        raise DataError(
            f"{name} holds dates or durations, which have no natural unit. Convert it first, as "
            f"with {since} / pd.Timedelta(days=1), or write C({name}) for a level to each value."
        )
    factor.width = 1 if column.values.ndim == 1 else column.values.shape[1]
    categorical = coding is not None or column.kind == "label"
    if response and ((categorical and not events) or factor.width > 1):
        raise _response.bad_response(factor, column)
    if not (categorical or (column.kind == "boolean" and not response)):
        return None
    if factor.width > 1:
        raise FormulaError(f"{factor.name} has several columns, so it cannot have levels.")
    if coding is not None and coding.levels is not None:
        coding = replace(coding, levels=_listed(factor, coding.levels))
    return coding or _patsy.Coding(), coding is not None


def _listed(factor: Factor, given: Iterable[Hashable]) -> list[Hashable]:
    with factor.blamed():
        levels = list(itertools.islice(given, MOST_LISTED_LEVELS + 1))
        if len(levels) <= MOST_LISTED_LEVELS:
            hash(tuple(levels))  # a list cannot be a level
            return levels
    raise FormulaError(
        f"{factor.name[:200]} lists more than {MOST_LISTED_LEVELS:,} levels, which is the limit. "
        "List those that occur, or leave out levels=."
    )


def _constant(subterms: list[_patsy.Subterm], p: int) -> Array | None:
    """The intercept, or a full set of dummies, as coefficients that give a column of ones."""
    for subterm in subterms:
        matrices = [subterm.contrasts.get(name) for name in subterm.factors]
        if all(m is not None and np.array_equal(m, np.eye(len(m))) for m in matrices):
            constant = np.zeros(p)
            constant[subterm.start : subterm.start + subterm.width] = 1.0
            return constant
    return None
