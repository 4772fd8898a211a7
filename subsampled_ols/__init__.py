"""Least squares on the rows that matter most, with honest standard errors.

The public interface is ``__all__``. The stage packages and underscored names are internal.
"""

from subsampled_ols import datasets, errors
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
from subsampled_ols.model import SubsampledOLS, smols
from subsampled_ols.results._results import SubsampledOLSResults

__version__ = "0.1.0"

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
    "SubsampledOLS",
    "SubsampledOLSError",
    "SubsampledOLSResults",
    "SubsampledOLSWarning",
    "datasets",
    "errors",
    "smols",
]
