"""A result as a model of the marginaleffects package, which must be installed."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes.model import ModelAbstract, ModelVault

from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Design, columns_of
from subsampled_ols.interop import design_rows, require_room
from subsampled_ols.sources import open_source

if TYPE_CHECKING:
    from subsampled_ols.results import BaseResults

_GIVE_ROWS = "Pass data=, with the rows to average over, such as a uniform subset."


class MarginalEffectsModel(ModelAbstract):  # type: ignore[misc]
    """Coefficients that are NaN are left out, and so are predictions that would need them."""

    def __init__(self, results: "BaseResults", frame: pl.DataFrame) -> None:
        design, params = results._fit.design, results.params
        self._known = params.notna().to_numpy()
        predictors = columns_of(list(design.factors.values()))
        response = design.response.columns[0] if design.response else results._fit.sample.response
        # marginaleffects only needs the variables from it, and knows less of patsy's language.
        names = [name if name.isidentifier() else f"`{name}`" for name in (response, *predictors)]
        vault = ModelVault(
            coef=params.to_numpy()[self._known],
            coefnames=params.index.to_numpy()[self._known],
            formula=f"{names[0]} ~ {' + '.join(names[1:]) or 1}",
            modeldata=frame,
            package="subsampled_ols",
            variable_names=[response, *predictors],
        )
        super().__init__(results, vault)
        for name in _levels(design):
            if self.get_variable_type(name) in ("integer", "numeric"):
                self.set_variable_type(name, "character")  # C(k) has contrasts, not a slope

    def get_vcov(self, vcov: bool | str = True) -> Array | None:
        if vcov is False:
            return None
        results = self.model if vcov is True else self.model.fit(cov_type=vcov)
        return results.cov_params().to_numpy()[np.ix_(self._known, self._known)]

    def get_exog(self, newdata: pl.DataFrame) -> Array:
        fit: Fit = self.model._fit
        x = design_rows(fit.design, newdata)
        if not self._known.all():
            unknown = x[:, ~self._known & ~fit.estimate.aliased].any(axis=1)
            x[unknown | np.isnan(fit.functions(x, strict=True)[0])] = np.nan
        return x[:, self._known]

    def get_predict(self, params: Array, newdata: Array | pl.DataFrame) -> pl.DataFrame:
        x = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        fit, rows = self.model._fit, np.arange(len(x), dtype=np.int32)
        if {"offset", "exposure"} & set(fit.design.extras):
            raise OptionError("marginaleffects does not know of the offset. Use get_margeff().")
        return pl.DataFrame({"rowid": rows, "estimate": fit.estimator.mean(x @ params)})

    def get_df(self) -> float:
        return self.model.df_resid


def _levels(design: Design) -> dict[str, list[object]]:
    """Of the columns that enter the model as factors."""
    return {f.column: f.levels for f in design.factors.values() if f.column and f.levels}


def _complete_rows(fit: Fit, data: Data | None) -> pd.DataFrame:
    if data is not None:
        source = open_source(data)
        source.prepare(columns_of(list(fit.design.factors.values())) or source.names[:1])
        rows = source.n_rows
    elif fit.sample.population is None or fit.sample.partial:
        raise DataError(f"This result does not hold all the data. {_GIVE_ROWS}")
    else:
        fitted = fit.sample.population.data
        source, rows = fitted.source, fitted.n
    require_room(
        "The rows for marginaleffects", rows, max(fit.design.p, len(source.names)), _GIVE_ROWS
    )
    if data is None:
        return source.frame(fitted.positions())
    frame = source.frame(np.arange(rows))
    return frame[~np.isnan(design_rows(fit.design, frame)).any(axis=1)]


def adapt(results: "BaseResults", data: Data | None) -> MarginalEffectsModel:
    design = results._fit.design
    if design.formula is None:
        raise OptionError("marginaleffects needs named variables. Fit the model from a formula.")
    frame, levels = pl.from_pandas(_complete_rows(results._fit, data)), _levels(design)
    if frame.is_empty():
        raise DataError("No row of data is complete. Give every variable of the model a value.")
    for name, kind in frame.schema.items():
        if kind in (pl.String, pl.Categorical):  # marginaleffects takes only declared levels
            text = frame[name].cast(pl.String)
            order = [*map(str, levels.get(name, ())), *text.drop_nulls().unique().sort()]
            frame = frame.with_columns(text.cast(pl.Enum(list(dict.fromkeys(order)))))
    return MarginalEffectsModel(results, frame)
