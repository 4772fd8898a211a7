"""Regression on large data, or on few measured rows, with honest standard errors.

The public interface is ``__all__`` and the ``plots`` module.
The stage packages and underscored names are internal.
"""

from subsampled_ols import _forwards, datasets, errors, simulation
from subsampled_ols.design import kernel
from subsampled_ols.errors import (
    DataError,
    DataWarning,
    FileError,
    FormulaError,
    FormulaWarning,
    InferenceWarning,
    InputTypeError,
    MissingFileError,
    OptionError,
    RankWarning,
    SubsampledOLSError,
    SubsampledOLSWarning,
)
from subsampled_ols.models import (
    SubsampledGLM,
    SubsampledOLS,
    SubsampledQuantReg,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols.planning import SamplePlan, plan_sample
from subsampled_ols.results import (
    SubsampledGLMResults,
    SubsampledIVResults,
    SubsampledMultiResults,
    SubsampledOLSResults,
    SubsampledQuantRegResults,
)

_forwards.install()

__version__ = "0.4.0"

__all__ = [
    "DataError",
    "DataWarning",
    "FileError",
    "FormulaError",
    "FormulaWarning",
    "InferenceWarning",
    "InputTypeError",
    "MissingFileError",
    "OptionError",
    "RankWarning",
    "SamplePlan",
    "SubsampledGLM",
    "SubsampledGLMResults",
    "SubsampledIVResults",
    "SubsampledMultiResults",
    "SubsampledOLS",
    "SubsampledOLSError",
    "SubsampledOLSResults",
    "SubsampledOLSWarning",
    "SubsampledQuantReg",
    "SubsampledQuantRegResults",
    "datasets",
    "errors",
    "kernel",
    "plan_sample",
    "simulation",
    "smglm",
    "smols",
    "smquantreg",
]
