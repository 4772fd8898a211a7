"""A factor: an expression with all that was learnt about it, and its value on a block."""

import re
from collections import ChainMap
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array, Named
from subsampled_ols.errors import DataError, FormulaError, SubsampledOLSError
from subsampled_ols.formula import _patsy, _scope
from subsampled_ols.formula._times import Times
from subsampled_ols.formula._transforms import Polynomial
from subsampled_ols.formula.parsing._arithmetic import HELPERS
from subsampled_ols.formula.parsing._expression import Expression, StatefulCall
from subsampled_ols.formula.parsing._rewrite import quote, spelt
from subsampled_ols.sources import Block, Column, to_column, with_labels

_SPACED = re.compile(r"-?\d{1,3}(\s\d{3})+,\d+")  # 1 234,5


@dataclass
class Factor:
    """Plain data, filled in while the design is learnt. The expression is compiled on demand."""

    name: str
    columns: tuple[str, ...]
    code: str | None = None  # None for a column given as an array
    scope: dict[str, Any] | bytes = field(default_factory=dict)  # bytes while pickled
    states: list[dict[str, Any] | None] = field(default_factory=list)
    levels: list[Hashable] | None = None  # None for a numeric factor
    width: int = 1
    widen: bool = False  # whether integers become floats first, so that they cannot overflow
    trusted: bool = True
    legacy: bool = False  # made by release 0.1.0, and computed by its rules
    # For each column of labels that is compared: their order, or None for plain text.
    orders: dict[str, list[Hashable] | None] = field(default_factory=dict)
    skips_errors: bool = False  # whether an error cell in a column that it tests makes it missing

    @classmethod
    def parse(
        cls,
        code: str,
        available: Collection[str],
        scope: Named,
        trusted: bool = True,
        legacy: bool = False,
    ) -> "Factor":
        self = cls(code, (), code, trusted=trusted, legacy=legacy)
        expression = self._compiled(available, scope)
        self.columns, self.scope = tuple(expression.variables), expression.borrowed
        self.skips_errors = bool(expression.tests) and not legacy
        self.states = [None] * len(expression.calls)
        self.expression = expression
        return self

    def pickled_scope(self) -> dict[str, Any] | bytes:
        live = self.scope and isinstance(self.scope, dict)
        return _scope.freeze(dict(self.scope)) if live else self.scope  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return state | {"scope": self.pickled_scope()}

    def trust(self, scope: Named) -> None:
        """Let a factor from a file run any code, with the functions of this scope."""
        self.trusted = True
        with suppress(FormulaError):  # a missing function matters only once it is called
            names: Any = ChainMap(dict(self.scope), scope)  # type: ignore[arg-type]
            self.scope = self._compiled(self.columns, names).borrowed

    @cached_property
    def expression(self) -> Expression:
        scope = _scope.thaw(self.scope) if isinstance(self.scope, bytes) else self.scope
        return self._compiled(self.columns, scope)

    def _compiled(self, available: Collection[str], scope: Named) -> Expression:
        code = self.code or quote(self.name)
        build = partial(Expression, code, available, scope, self.legacy)
        if self.trusted:
            return build()
        with suppress(FormulaError):
            if (expression := build()).harmless:
                return expression
        raise FormulaError(
            f"{code} comes from a saved plan and is more than arithmetic on columns, so it was not "
            "run. If you trust the file, define the functions it needs and load it with "
            "SamplePlan.load(path, trust=True)."
        )

    @cached_property
    def column(self) -> str | None:
        """The column whose values these are, if nothing has to be computed."""
        return self.columns[0] if self.code is None else self.expression.column

    @property
    def strict(self) -> Sequence[str]:
        """The columns whose missing values make the factor missing, whatever it would compute."""
        return self.columns if self.code is None else self.expression.strict

    @property
    def gives_levels(self) -> bool:
        """Whether its numbers only name levels, as they do in C() and after '|'."""
        return self.name.startswith("| ") or (self.code is not None and self.expression.boxed)

    @property
    def learns_from_data(self) -> bool:
        """Whether its value depends on all the rows, as that of center(x) does."""
        calls = self.expression.calls if self.states else []
        return not all(call.kind is Polynomial and "raw=True" in call.text for call in calls)

    def tolerates_missing(self, block: Block) -> bool:
        """Whether computing on incomplete rows does no harm, as with arithmetic on floats."""
        if self.column is not None:
            return True
        numeric = all(block.columns[name].kind in ("float", "integer") for name in self.columns)
        return numeric and self.widen and self.expression.row_by_row and not self.states

    @cached_property
    def _codes(self) -> dict[Hashable, int]:
        return {level: code for code, level in enumerate(self.levels or ())}

    def compute(self, block: Block) -> tuple[Column, _patsy.Coding | None]:
        """The value of the expression, and what ``C()`` asked for if it was called."""
        if self.code is None:
            return block.columns[self.columns[0]], None
        with self.blamed(block):
            value, coding = _patsy.unbox(self.run(block))
        if self.column is not None:
            return block.columns[self.column], coding
        column = to_column(value, self.name)
        if len(column) != block.size or not column.values.size:
            raise FormulaError(
                f"{self.name} does not give one value for each row. Refer to columns by their "
                "names alone, and use center(x) or standardize(x) for statistics of a column."
            )
        if column.values.ndim == 2 and column.values.shape[1] == 1:
            column = Column(column.kind, column.values[:, 0])
        return column, coding

    def run(self, block: Block, call: StatefulCall | None = None) -> Any:
        """The expression's value or, for one of its stateful calls, that call's arguments."""
        expression = self.expression
        names = expression.names | HELPERS
        for column, variable in expression.variables.items():
            if column in block.columns:
                names[variable] = self._operand(column, block.columns[column])
        for other, state in zip(expression.calls, self.states, strict=True):
            names[other.variable] = partial(_transform, other, state)
        if call is not None:
            names[call.variable] = lambda *args, **kwargs: (args, kwargs)
        with np.errstate(all="ignore"):  # NaN and infinity are counted and reported afterwards
            return eval((call or expression).code, names)

    def _operand(self, name: str, column: Column) -> pd.Series | Array:
        if name in self.orders:
            column = self._as_fitted(name, column)
        exact = name in self.expression.only_compared and not self.legacy
        return _argument(column, self.expression.row_by_row, self.widen, exact)

    def learn_orders(self, block: Block) -> None:
        for name in () if self.column is not None or self.legacy else self.expression.compared:
            column = block.columns[name]
            if column.ordered:
                self.orders[name] = list(column.labels)
            elif column.kind == "label" and all(isinstance(k, str) for k in column.labels):
                self.orders[name] = None

    def _as_fitted(self, name: str, column: Column) -> Column:
        """New data may hold the same labels in a type that compares otherwise."""
        order = self.orders[name]
        if order is None and column.kind in ("float", "integer") and not column.missing().all():
            raise DataError(
                f"{self.name} compares {name!r} as text, but these data hold numbers in it. "
                f"Convert it, or for a CSV file read it with dtype={{{name!r}: str}}."
            )
        if order is None or column.ordered:
            return column
        coded = with_labels(column.coded(), order)
        if (unknown := coded.missing() & ~column.missing()).any():
            raise DataError(
                f"{self.name} has {listing(dict.fromkeys(column[unknown].objects()))} in column "
                f"{name!r}, but the model's order is {listing(order)}. Recode or drop those rows."
            )
        return replace(coded, declared=True, ordered=True)

    @contextmanager
    def blamed(self, block: Block | None = None) -> Iterator[None]:
        """Report a failure inside the user's expression under the factor's name."""
        try:
            yield
        except (SubsampledOLSError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, ValueError | TypeError) and self.expression.takes_truth:
                raise FormulaError(
                    f"Cannot evaluate {self.code}: 'and', 'or', 'not', 'in', 'if' and chained "
                    "comparisons do not work on columns. Use &, | and ~ with brackets around each "
                    "comparison, as in (a == 1) & (b > 2), or a.isin([1, 2]) or np.where."
                ) from error
            advice = "Check the term against the data."
            for name in self.columns:
                if block and name in block.columns and block.columns[name].kind == "time":
                    advice = (
                        f"Column {name!r} holds dates or durations. Use a part of it, as in "
                        f"{spelt(name)}.dt.year or .dt.days, or compare it with text such as "
                        "'2020-01-01'."
                    )
                if block and name in block.columns and block.columns[name].kind == "label":
                    words = [x for x in block.columns[name].labels if not looks_numeric(x)]
                    advice = (
                        f"Column {name!r} holds text, such as {listing(words[:3])}."
                        if words
                        else f"Column {name!r} holds text; convert it with pd.to_numeric."
                    )
            raise FormulaError(
                f"Cannot evaluate {self.name}: {type(error).__name__}: {error}. {advice}"
            ) from error

    def level_codes(self, column: Column) -> Array:
        """Each row's place among the levels."""
        column = column.coded()
        table = np.array([self._codes.get(label, -1) for label in column.labels], dtype=np.intp)
        codes = table.take(column.values)
        if table.min(initial=0) < 0 and codes.min(initial=0) < 0:
            unseen = [column.labels[code] for code in np.unique(column.values[codes < 0])]
            raise DataError(
                f"{self.name} has {listing(unseen)} in column {listing(self.columns)}, but the "
                f"model's levels are {listing(self.levels or ())}. Recode or drop those rows."
            )
        return codes


def looks_numeric(label: Hashable) -> bool:
    text = str(label).strip(" \u00a0$€£%()").rstrip("-").replace(",", "").replace("\u2212", "-")
    try:
        float(text)
    except ValueError:
        return _SPACED.fullmatch(str(label)) is not None
    return "_" not in text and any(character.isdigit() for character in text)


def how_to_convert(labels: Iterable[Hashable]) -> str:
    """Advice for numbers that are text. pd.to_numeric would lose those with marks in them."""
    numbers = pd.Series([str(label) for label in labels if looks_numeric(label)], dtype=object)
    if not len(marked := numbers[pd.to_numeric(numbers, errors="coerce").isna()]):
        return "Correct such cells, or convert it with pd.to_numeric(..., errors='coerce')"
    with_commas = marked.str.fullmatch(r"-?[0-9.\s]*,[0-9]+")
    commas = ". For a file with decimal commas, pass read_options={'decimal': ','}"
    return (
        f"Write numbers such as {marked.iloc[0]!r} with digits and a decimal point alone, and then "
        f"use pd.to_numeric{commas * bool(with_commas.all())}"
    )


def _argument(column: Column, arrays_will_do: bool, widen: bool, exact: bool) -> pd.Series | Array:
    """A column as an expression sees it. It can never write through to the user's data.

    With ``exact`` long keys keep every digit, and anything may stand for a missing one.
    """
    if column.kind == "label":
        if column.declared:
            return pd.Series(
                pd.Categorical.from_codes(column.values, list(column.labels), column.ordered),
                copy=True,
            )
        return pd.Series(column.objects(), dtype=object)
    if column.kind == "time":
        return Times(column.values, copy=True)
    incomplete = column.mask is not None and column.mask.any()
    if exact and column.exact is not None:
        values = np.where(column.missing(), 0, column.exact)
    elif exact and column.kind == "integer" and column.values.itemsize == 8:
        values = column.values
    elif column.kind == "float" or incomplete or (widen and column.kind == "integer"):
        values = column.floats()
    elif column.kind == "integer" and column.values.dtype.itemsize < 8:
        values = column.values.astype(np.int64)
    else:
        values = column.values
    if not arrays_will_do:
        return pd.Series(values, copy=True) if values.ndim == 1 else values.copy()
    values = values.view()
    values.flags.writeable = False
    return values


def finite_arguments(
    call: StatefulCall, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[list[Any], dict[str, Any], Array, Array]:
    """A transform's arguments on the rows where they are finite; those rows; and their sum."""
    given: dict[Any, Any] = {**dict(enumerate(args)), **kwargs}
    total = np.zeros(len(given[call.data_arguments[0]]))
    for key in call.data_arguments:
        if (values := np.asarray(given[key])).dtype.kind == "f":
            total += values if values.ndim == 1 else values.sum(axis=1)
    finite = np.isfinite(total)
    if not finite.all():
        given.update({key: given[key][finite] for key in call.data_arguments})
    return [given[k] for k in range(len(args))], {k: given[k] for k in kwargs}, finite, total


def _transform(
    call: StatefulCall, state: dict[str, Any] | None, /, *args: Any, **kwargs: Any
) -> Any:
    """Apply a stateful transform. NaN and infinities pass through; patsy's own would fail."""
    if state is None:
        raise ValueError("the state of its transform could not be saved")
    transform: Any = object.__new__(call.kind)
    vars(transform).update(state)
    kept, options, finite, total = finite_arguments(call, args, kwargs)
    if finite.all():
        return transform.transform(*kept, **options)
    if not finite.any():
        return total
    part = np.asarray(transform.transform(*kept, **options), dtype=float)
    whole = np.empty((len(finite), *part.shape[1:]))
    whole.T[...] = total
    whole[finite] = part
    return whole
