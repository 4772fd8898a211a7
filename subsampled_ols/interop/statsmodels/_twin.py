"""statsmodels' own result for a FULL fit, built on demand, for the tools that need one."""

import copy
import sys
from dataclasses import replace
from functools import cache
from typing import Any, cast

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Glm
from subsampled_ols.inference import Inference, Reference
from subsampled_ols.interop._refusals import needs_data, needs_full
from subsampled_ols.interop.statsmodels._counterparts import COUNTERPARTS
from subsampled_ols.interop.statsmodels._model import ModelDescription, StatsmodelsModel


@cache
def _derived(ours: type, theirs: type) -> type:
    return type(ours.__name__, (ours, theirs), {"__module__": ours.__module__})


def apparent_class(ours: type, inference: Inference | None) -> type:
    """What a result gives as its ``__class__``. It has no inference while it is being unpickled.

    ``linear_reset`` and other tools insist on an instance of statsmodels' wrapper of results.
    Deriving from that outright would make importing this package slow.
    """
    if inference is None or not (theirs := COUNTERPARTS.get(inference.fit.estimator.name)):
        return ours
    wrapper = getattr(sys.modules.get(theirs.module), theirs.wrapper, None)
    return ours if wrapper is None else _derived(ours, wrapper)


class Twin:
    """In a refusal, ``what`` names the tool that was asked for, and ``instead`` ends the advice."""

    def __init__(self, inference: Inference, model: StatsmodelsModel | ModelDescription) -> None:
        self.inference, self._model = inference, model

    def results(self, what: str, instead: str = "") -> Any:
        if not (sample := self.inference.fit.sample).exact:
            raise needs_full(what, instead, sample)
        if isinstance(self._model, ModelDescription):
            raise needs_data(what)
        return self._with_our_covariance

    @cached_property
    def _with_our_covariance(self) -> Any:
        return self._adjusted(self._model._in_memory().fitted)

    def _adjusted(self, fitted: Any) -> Any:
        fit, covariance = self.inference.fit, self.inference.covariance
        twin, reference = copy.copy(fitted._results), Reference.of(self.inference).joint
        twin._cache, twin.use_t = {}, reference.use_t
        if covariance.kind != "nonrobust" or not fit.estimator.linear:
            loadings = fit.design.user_columns(fit.estimate.root)
            twin.cov_params_default = loadings @ covariance.total @ loadings.T
            twin.cov_type, twin.df_resid_inference = covariance.kind, reference.df
        return type(fitted)(twin)

    def poisson(self, what: str) -> Any:
        """The result of ``smf.poisson``, which has tools that ``smf.glm`` lacks."""
        from statsmodels.discrete.discrete_model import Poisson

        fit, glm = self.inference.fit, self.results(what)
        if fit.design.weighted or replace(cast(Glm, fit.estimator), scale=None) != Glm(
            "poisson", "log"
        ):
            raise OptionError(f"{what} is for family='poisson', with the log link and no weights.")
        offset, exposure = glm.model.offset, glm.model.exposure  # the latter as its logarithm
        exposure = None if exposure is None else np.exp(exposure)
        model = Poisson(glm.model.endog, glm.model.data.orig_exog, offset, exposure)
        return self._adjusted(model.fit(glm.params.to_numpy(), disp=0))

    def unweighted(self, what: str, instead: str = "") -> Any:
        """WLS has no measures of influence, so as in R it becomes OLS on the scaled rows."""
        from statsmodels.regression.linear_model import OLS

        twin = self.results(what, instead)
        if "weights" not in self.inference.fit.design.extras:
            return twin
        data, root = twin.model.data, twin.model.weights**0.5
        return OLS(data.orig_endog.mul(root, axis=0), data.orig_exog.mul(root, axis=0)).fit()
