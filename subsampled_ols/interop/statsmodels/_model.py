"""What statsmodels' tools read on a model. Nothing here is built before it is asked for."""

import importlib
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import patsy

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, regressors_of
from subsampled_ols.fitting import Estimator
from subsampled_ols.interop._design_info import design_info
from subsampled_ols.interop._matrices import given_rows, own_exposure, own_rows
from subsampled_ols.interop._pointers import missing_attribute
from subsampled_ols.interop._refusals import (
    UnavailableError,
    needs_data,
    needs_full,
    not_with_effects,
    require_room,
)
from subsampled_ols.interop.statsmodels._counterparts import COUNTERPARTS, Counterpart
from subsampled_ols.sampling import Population

_FEWER_ROWS = "Use the tool with method='FULL' on a uniform subset of the rows."
_ON_A_SAMPLE = ", or test terms with wald_test_terms() and look at plots.plot_residuals"

# Names that are seldom read, and are answered by statsmodels' own model, its fit or its data.
_OF_MODEL = (
    *("weights", "wexog", "wendog", "whiten", "k_constant", "df_model", "df_resid"),
    *("predict", "loglike", "score", "hessian", "get_distribution", "_get_init_kwds"),
    *("offset", "exposure", "freq_weights", "var_weights", "iweights", "n_trials", "wnobs"),
    *("score_obs", "score_factor", "hessian_factor", "information", "loglike_mu", "score_test"),
    *("estimate_scale", "estimate_tweedie_power", "fit_constrained"),
)
_OF_FITTED = ("pinv_wexog", "normalized_cov_params", "rank", "wexog_singular_values", "mu", "scale")
_OF_DATA = ("exog", "endog", "orig_exog", "orig_endog", "row_labels", "const_idx", "k_constant")
_INSTEAD = {
    "fit_regularized": "There is no penalised fit. Use fit(), or pass model.endog and model.exog "
    "to statsmodels' own model.",
}


@dataclass(frozen=True)
class ModelDescription:
    """What stands in for the model of a result that has no data."""

    formula: str | None
    endog_names: str
    exog_names: list[str]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("_") else needs_data(f"model.{name}")


class _Whole:
    """The arrays of one model, each built once."""

    def __init__(self, data: DesignData, estimator: Estimator) -> None:
        self._data, self._estimator = data, estimator

    @property
    def _counterpart(self) -> Counterpart:
        if (name := self._estimator.name) not in COUNTERPARTS:
            raise UnavailableError(
                f"statsmodels has no {name} model. Use this result's own methods."
            )
        return COUNTERPARTS[name]

    @property
    def model_class(self) -> type:
        module = importlib.import_module(self._counterpart.module)
        return getattr(module, self._counterpart.model(self._data.design))

    @cached_property
    def model(self) -> Any:
        """statsmodels' own model of the same rows."""
        data, design = self._data, self._data.design
        positions, x, observed = own_rows(data)
        index = data.source.index(positions)
        exog = pd.DataFrame(x, index, design.names, copy=False)
        endog = pd.Series(observed.y, index, name=design.response.name if design.response else "y")
        endog = endog if design.formula is None else endog.to_frame()
        if "trials" in design.extras:
            counts = np.column_stack([observed.y, 1 - observed.y]) * np.reshape(
                observed.trials, (-1, 1)
            )
            endog = pd.DataFrame(counts, index, ["successes", "failures"])
        exposed = {"exposure": own_exposure(data)} if "exposure" in design.extras else {}
        observed = observed._replace(offset=observed.offset - np.log(exposed.get("exposure", 1.0)))
        arguments = self._counterpart.arguments(self._estimator, design, observed)
        model = self.model_class(endog, exog, **arguments, **exposed)
        if design.formula is not None:
            model.formula = model.data.formula = design.formula
            model.data.model_spec = model.data.design_info = exog.design_info = self.design_info
        return model

    @cached_property
    def fitted(self) -> Any:
        """The same once fitted, which is when it gets its pseudo-inverse."""
        return self.model.fit(**self._counterpart.settings(self._estimator))

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self._data.source.frame(given_rows(self._data))

    @cached_property
    def design_info(self) -> patsy.DesignInfo:
        return design_info(regressors_of(self._data.design))


class ModelData:
    """statsmodels' ``model.data``. The description of the design needs no pass."""

    def __init__(self, model: "StatsmodelsModel") -> None:
        self._model, self._data = model, model._population.data
        design = regressors_of(self._data.design)
        self.formula, self.ynames = design.formula, design.response and design.response.name
        self.xnames = self.param_names = self.cov_names = list(design.names)

    @property
    def design_info(self) -> patsy.DesignInfo:
        """patsy's description of the terms."""
        if self.formula is None:
            raise UnavailableError("A model of arrays has no terms. Fit it from a formula.")
        return self._model._whole.design_info

    model_spec = design_info  # its name since statsmodels 0.15

    @property
    def frame(self) -> pd.DataFrame:
        """The data as given, or their ``subset``, with the incomplete rows."""
        source = self._data.source
        self._model._require("model.data.frame", source.n_rows, len(source.names))
        return self._model._whole.frame

    @property
    def missing_row_idx(self) -> list[int]:
        """The places in ``frame`` of the rows that were not fitted."""
        given = given_rows(self._data)
        return np.flatnonzero(~np.isin(given, self._data.positions())).tolist()

    def __getattr__(self, name: str) -> Any:
        if name in _OF_DATA:
            return getattr(self._model._in_memory().model.data, name)
        return missing_attribute(self, name, {})


class StatsmodelsModel:
    """The parent of our models. It gives them statsmodels' names for their arrays."""

    _population: Population
    _estimator: Estimator
    _sampled = False  # whether this is the model as the result of a sample shows it

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # statsmodels' tools check isinstance(model, OLS), and refit by model.__class__(y, X).fit().
        # That fit must never be a sample, so they alone are shown their own class.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if caller.startswith("statsmodels."):
            return self._whole.model_class
        return type(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StatsmodelsModel) and other._population is self._population

    def __hash__(self) -> int:
        return id(self._population)

    @cached_property
    def _whole(self) -> _Whole:
        return _Whole(self._population.data, self._estimator)

    def _with(self, estimator: Estimator) -> Self:
        raise NotImplementedError

    def _shown_by(self, sampled: bool) -> Self:
        """The model as a result shows it.

        A sample's residuals are not orthogonal to the rows of the design, so its model keeps
        those rows from tools that would pair the two.
        """
        if sampled == self._sampled:
            return self
        shown = object.__new__(type(self))
        vars(shown).update(vars(self), _whole=self._whole, _sampled=sampled)
        return shown

    def _require(self, what: str, rows: int, columns: int) -> None:
        require_room(what, rows, columns, _FEWER_ROWS)
        if self._sampled:
            raise needs_full(what, _ON_A_SAMPLE)

    def _in_memory(
        self,
    ) -> _Whole:
        data = self._population.data
        if data.design.absorbed:
            raise not_with_effects("The design matrix, model.exog, on which this rests,")
        if data.design.instruments:
            raise UnavailableError(
                "statsmodels' tools would take a fit with instruments for ordinary least squares. "
                "Use this result's own methods, such as wald_test and instrument_tests."
            )
        self._require("The design matrix, model.exog,", data.n, data.design.p)
        return self._whole

    @property
    def exog(self) -> Array:
        """X for the complete rows. It is built on first use, up to 0.5 GB."""
        return self._in_memory().model.exog

    @property
    def endog(self) -> Array:
        """y for the complete rows. It is built with ``exog``."""
        self._population.data.design.require_response()
        return self._in_memory().model.endog

    @property
    def data(self) -> ModelData:
        """statsmodels' ``design_info``, ``frame``, ``orig_exog``, ``row_labels`` and so on."""
        return ModelData(self)

    if not TYPE_CHECKING:  # or mypy would accept any misspelling

        def __getattr__(self, name):
            if name in _OF_FITTED or (name == "weights" and self._estimator.name == "GLM"):
                return getattr(self._in_memory().fitted.model, name)
            if name in _OF_MODEL:
                return getattr(self._in_memory().model, name)
            return missing_attribute(self, name, _INSTEAD)
