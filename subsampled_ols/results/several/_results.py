"""What a call for several responses or quantiles returns."""

from __future__ import annotations  # so that help() shows the short names of types

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.attributing import Attribution, attributed
from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import correlation_of, independent_in
from subsampled_ols._helpers.messages import choice, listing, warn
from subsampled_ols._helpers.types import Array, Contrasts, Data, FilePath, Terms
from subsampled_ols.errors import DataError, InferenceWarning, OptionError, _NoMemberError
from subsampled_ols.formula import columns_named, constraint
from subsampled_ols.inference import Joint, holm, max_t, max_t_critical
from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._functions import Functions, Shown, delta_table, is_text
from subsampled_ols.results.several._summary import summarise
from subsampled_ols.storage import load_pickle, save_pickle

if TYPE_CHECKING:  # these are slow to import
    from subsampled_ols.results._hypotheses import Contrast
    from subsampled_ols.results._tables import Report

_FORMAT = 1  # of what a pickle adds to its members, which have versions of their own
_SETTINGS = ("method", "r", "fraction", "target", "cov_type", "seed", "use_t")
_OTHER_COLUMNS = (
    "The fits do not have the same coefficients, since a level occurs only in rows that some "
    "responses lack. If that is a reference level, coefficients of the same name differ in "
    "meaning. Name a reference that all have, as in C(g, Treatment('a'))."
)


class Label(NamedTuple):
    key: Hashable  # in the columns of ``params``
    name: str  # in text
    aliases: tuple[Hashable, ...] = ()


class SubsampledMultiResults(Mapping[Hashable, Any]):
    """The fits of several responses or quantiles, and their joint covariance.

    ``many["delay"]`` or ``many[0.5]`` is an ordinary result. Its attributes appear here side by
    side: ``params``, ``bse``, ``tvalues`` and ``pvalues`` are frames with a column for each fit,
    and numbers such as ``nobs`` are Series. In hypotheses and expressions a coefficient is called
    ``response:term``, and that of a quantile ``q0.5:term``.

    Examples
    --------
    >>> from subsampled_ols import datasets, smols
    >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
    >>> many = smols("delay + taxi_in ~ dep_delay", flights, method="FULL")
    >>> list(many.params.columns), many.params.shape
    (['delay', 'taxi_in'], (2, 2))
    >>> bool(many.t_test("delay:dep_delay = taxi_in:dep_delay").pvalue < 0.05)
    True
    """

    _members: dict[Label, BaseResults]
    _joint: Joint
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    @classmethod
    def _of(cls, members: Mapping[Label, BaseResults]) -> Self:
        self = cls.__new__(cls)
        self._set(members)
        if self._differ:
            warn(_OTHER_COLUMNS, InferenceWarning)
        return self

    def _set(self, members: Mapping[Label, BaseResults], total: Array | None = None) -> None:
        designs = ((label.name, member._fit.design) for label, member in members.items())
        names = [f"{name}:{term}" for name, design in designs for term in design.names]
        joint = Joint([member._inference for member in members.values()], names, total)
        vars(self).update(_members=dict(members), _joint=joint)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are immutable, so {name} cannot be set. Call .fit(...).")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {listing(self)}; see .summary()>"

    # The members

    def __getitem__(self, key: Hashable) -> Any:
        labels = self._members
        found = [k for k in labels if key == k.key] or [
            k for k in labels if key == k.name or key in k.aliases
        ]
        if not found and isinstance(key, Real):  # np.arange gives 0.30000000000000004
            found = [k for k in labels if k.name == f"q{key:g}"]
        if len(found) != 1:
            raise _NoMemberError(
                f"{key!r} does not name one of the fits, which are {listing(self, 20)}."
            )
        return labels[found[0]]

    def __iter__(self) -> Iterator[Hashable]:
        return (label.key for label in self._members)

    def __len__(self) -> int:
        return len(self._members)

    @property
    def _named(self) -> dict[str, BaseResults]:
        return {label.name: member for label, member in self._members.items()}

    @property
    def _differ(self) -> bool:
        return len({tuple(each.design.names) for each in self._joint.members}) > 1

    def _side_by_side(self, columns: Sequence[Any]) -> pd.DataFrame:
        return pd.concat(list(map(pd.Series, columns)), axis=1, keys=list(self), sort=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = [getattr(member, name) for member in self._members.values()]
        if name in _SETTINGS and len(set(values)) == 1:
            return values[0]
        if isinstance(values[0], pd.Series):
            return self._side_by_side(values)
        if all(value is None or np.isscalar(value) for value in values):
            return pd.Series(values, list(self), name=name)
        raise AttributeError(f"Each fit has its own {name}, as in [{next(iter(self))!r}].{name}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SETTINGS, "params", "bse", "tvalues", "pvalues", "nobs"]

    @property
    def warnings(self) -> list[str]:
        """The warnings that ``summary`` prints. One that holds for only some fits names them."""
        own = attributed({name: member.warnings for name, member in self._named.items()})
        return [*[_OTHER_COLUMNS] * self._differ, *(subject + text for subject, text in own)]

    def fit(self, **options: Any) -> Self:
        """The same rows with other inference. The options are those of each member's ``fit``."""
        if "q" in options:
            raise OptionError("These fits keep their quantiles. Call smquantreg with the new q.")
        found = {}
        with Attribution(self._named) as notes:
            for label, member in self._members.items():
                with notes.to(label.name):
                    found[label] = member.fit(**options)
        return self if found == self._members else self._of(found)

    def predict(self, *data: Data, **options: Any) -> pd.DataFrame:
        """Each member's ``predict``, in a column of its own."""
        return self._side_by_side([member.predict(*data, **options) for member in self.values()])

    # Tables

    def _terms(self, terms: Terms | None) -> list[str]:
        """The names of coefficients, for terms that at least one of the fits has."""
        found: list[str] = []
        designs = [member.design for member in self._joint.members]
        asked: list[Any] = [terms] if terms is None or isinstance(terms, str) else [*terms] or [[]]
        for term in asked:
            known = [k for k in designs if term is None or term in [*k.names, *k.terms]]
            found += [k.names[j] for k in known or designs for j in columns_named(k, term)]
        return list(dict.fromkeys(found))

    def _tables(self, alpha: float, exponentiate: bool, terms: Terms | None) -> list[pd.DataFrame]:
        names = pd.Index(self._terms(terms))
        tables = (k.summary_frame(alpha, exponentiate=exponentiate) for k in self.values())
        return [table.loc[names[names.isin(table.index)]] for table in tables]

    def _stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        quantiles = not isinstance(next(iter(self)), str)
        return pd.concat(tables, keys=list(self), names=["q" if quantiles else "response", "term"])

    def conf_int(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Intervals of level 1 - alpha, in columns 0 and 1, indexed by fit and coefficient."""
        return self._stacked([k.conf_int(alpha, exponentiate=exponentiate) for k in self.values()])

    def summary_frame(
        self, alpha: float = 0.05, *, exponentiate: bool = False, terms: Terms | None = None
    ) -> pd.DataFrame:
        """A row for each coefficient of each fit. The first two columns say which it is."""
        tables = _with_one_statistic(self._tables(alpha, exponentiate, terms))
        return self._stacked(tables).reset_index()

    def summary(
        self,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        terms: Terms | None = None,
    ) -> Report:
        """The fits side by side. Print it, show it in a notebook, or call ``as_latex()``."""
        tables, names = self._tables(alpha, exponentiate, terms), self._terms(terms)
        return summarise(self._named, tables, names, self.warnings, title, alpha, exponentiate)

    # What rests on the joint covariance

    def cov_params(self) -> pd.DataFrame:
        """The covariance of all the coefficients, indexed by fit and coefficient."""
        index = self.conf_int().index
        loadings = self._joint.functions(np.eye(len(index)))[1]
        return pd.DataFrame(self._joint.between(loadings), index, index)

    def _rows(self, term: str) -> Array:
        """For each fit, the row that picks this coefficient; zeros if the fit lacks it."""
        names = np.array(self._joint.design.names, object)
        return np.array([names == f"{name}:{term}" for name in self._named], float)

    def adjusted_pvalues(
        self, terms: Terms | None = None, method: str = "holm"
    ) -> pd.Series | pd.DataFrame:
        """P-values that allow for testing the same coefficients in every fit.

        Reject those below 0.05, and the chance of any false rejection is at most 5%.

        Parameters
        ----------
        terms
            The coefficients or terms whose tests are one family; by default all but the intercept.
        method
            ``"holm"``, or ``"max-t"``, which gains power from the correlation between the fits.

        Returns
        -------
        Series or DataFrame
            A value for each fit if one coefficient is named, and otherwise rows of ``pvalues``.
        """
        method, names = choice("method", method, ["holm", "max-t"]), self._terms(terms)
        if terms is None:
            names = [name for name in names if name != "Intercept"] or names
        found = self.pvalues.loc[names].to_numpy(copy=True).ravel()
        order = np.argsort(found, kind="stable")[: np.count_nonzero(~np.isnan(found))]
        if method == "holm" or len(order) < 2:
            found[order] = holm(found[order])
        else:
            rows = np.vstack(list(map(self._rows, names)))[order]
            covariance = self._joint.between(self._joint.functions(rows)[1])
            found[order] = max_t(found[order], covariance)
        table = pd.DataFrame(found.reshape(len(names), -1), names, list(self))
        return table.iloc[0] if isinstance(terms, str) and len(names) == 1 else table

    def simultaneous_conf_int(
        self, terms: Terms | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Like ``conf_int``, but the intervals of these terms in all the fits hold together."""
        alpha, joint, index = check_share("alpha", alpha), self._joint, self.conf_int().index
        chosen = index.get_level_values("term").isin(self._terms(terms))
        values, loadings = joint.functions(np.eye(len(index))[chosen])
        covariance, reference = joint.between(loadings), joint.reference(loadings).joint
        known = ~np.isnan(covariance.diagonal())
        family = correlation_of(covariance[np.ix_(known, known)])
        critical = max_t_critical(np.eye(len(family)), family, reference, alpha)
        margin = critical * np.sqrt(covariance.diagonal())
        return pd.DataFrame({0: values - margin, 1: values + margin}, index[chosen])

    @property
    def _means(self) -> list[str]:
        """If each fit has only an intercept, the fit's name may stand for it."""
        plain = all(member.design.names == ["Intercept"] for member in self._joint.members)
        return list(self._named) if plain else []

    def _constraint(self, given: Contrasts) -> tuple[Array, Array]:
        design = self._joint.design
        if self._means:
            with suppress(OptionError):
                return constraint(dataclasses.replace(design, names=self._means), given)
        return constraint(design, given)

    def t_test(
        self, r_matrix: Contrasts, use_t: bool | None = None, *, alternative: str = "two-sided"
    ) -> Contrast:
        """Test each of some linear hypotheses, such as ``"a:treat = b:treat"``."""
        from subsampled_ols.results._hypotheses import t_test

        return t_test(self._joint, self._constraint(r_matrix), None, use_t, alternative)

    def wald_test(self, r_matrix: Contrasts, use_f: bool | None = None) -> Contrast:
        """Test linear hypotheses jointly. A matrix has the columns of ``cov_params()``."""
        from subsampled_ols.results._hypotheses import wald_test

        return wald_test(self._joint, self._constraint(r_matrix), use_f=use_f)

    def f_test(self, r_matrix: Contrasts) -> Contrast:
        """``wald_test`` in the form of an F statistic."""
        return self.wald_test(r_matrix, use_f=True)

    def _in_each(self, terms: Terms) -> list[Array]:
        return [rows[rows.any(axis=1)] for rows in map(self._rows, self._terms(terms))]

    def _test_of_zero(self, rows: Array) -> Contrast:
        """The shares of classes sum to 1, so what holds for the others holds for the last."""
        first, (values, loadings) = self._joint.members[0], self._joint.functions(rows)
        covariance, deletions = self._joint.between(loadings), first.request.deletions
        units = min(
            first.covariance.clusters or np.inf, len(deletions.steps) if deletions else np.inf
        )
        if units > len(rows) + 1 and np.isfinite(covariance).all():
            kept = independent_in(covariance)
            with_values = independent_in(covariance + np.outer(values, values))
            rows = rows[kept] if kept.any() and kept.sum() >= with_values.sum() else rows
        return self.wald_test(rows)

    def joint_test(self, terms: Terms) -> Contrast:
        """Test that these coefficients or terms are 0 in every fit."""
        return self._test_of_zero(np.vstack(self._in_each(terms)))

    def equality_test(self, terms: Terms) -> Contrast:
        """Test that each of these coefficients is the same in every fit."""
        rows = np.vstack([each[1:] - each[0] for each in self._in_each(terms)])
        if not len(rows):
            raise OptionError("Only one fit has that coefficient, so there is nothing to compare.")
        return self._test_of_zero(rows)

    def delta_method(self, function: Functions, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, tests and intervals for nonlinear functions of the coefficients.

        Parameters
        ----------
        function
            An expression such as ``"a:treat / b:treat"``, a function of the frame ``params``, or
            a list or dict of those. In ``a + b ~ 1`` the means may be called ``a`` and ``b``. An
            expression in the terms alone, such as ``"treat / Intercept"``, is applied to each fit.
        alpha
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each function, with the columns of a member's ``summary_frame``.
        """
        names, params = self._joint.design.names, self.params
        places = {name: j for each in (self._means, names) for j, name in enumerate(each)}
        cells = np.array([self._rows(term) @ np.arange(1, len(names) + 1) for term in params.index])

        def frame(values: Array) -> pd.DataFrame:
            padded = np.append(np.nan, values)
            return pd.DataFrame(padded[cells.astype(int)], params.index, params.columns)

        try:
            return delta_table(self._joint, function, alpha, Shown(places, frame))
        except OptionError as error:
            if not is_text(function):
                raise
            with suppress(OptionError):
                return self._delta_of_each(function, alpha)
            raise error from None

    def _delta_of_each(self, function: Functions, alpha: float) -> pd.DataFrame:
        tables = []
        with Attribution(self._named) as notes:
            for name, member in self._named.items():
                with notes.to(name):
                    tables.append(member.delta_method(function, alpha))
        table = self._stacked(_with_one_statistic(tables))
        return table.droplevel(1) if isinstance(function, str) else table

    # Saving

    def __reduce__(self) -> tuple[object, ...]:
        total = None
        with suppress(DataError, OptionError):  # the files may be gone, or the matrix too large
            total = self._joint.total
        labels = [(key, name, tuple(filter(_is_plain, k))) for key, name, k in self._members]
        state = {"version": _FORMAT, "labels": labels, "members": [*self.values()], "total": total}
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _FORMAT:
            raise DataError("These results were saved by a later release. Upgrade subsampled_ols.")
        labels = (Label(*label) for label in state["labels"])
        self._set(dict(zip(labels, state["members"], strict=True)), state["total"])

    def save(self, fname: FilePath | BinaryIO) -> None:
        """Pickle to a path or a binary file, with the joint covariance and without the data."""
        save_pickle(self, fname)

    @classmethod
    def load(cls, fname: FilePath | BinaryIO) -> Self:
        """Open what ``save`` wrote. Like any pickle it runs code, so open only your own."""
        return load_pickle(cls, fname)


def _is_plain(alias: object) -> bool:
    """Whether any later version of any library can unpickle it."""
    return isinstance(alias, str | int | float | tuple)


def _with_one_statistic(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Where some fits have t, a z is a t with infinite degrees of freedom."""
    if len({table.columns[2] for table in tables}) == 1:
        return tables
    return [table.rename(columns={"z": "t", "P>|z|": "P>|t|"}) for table in tables]
