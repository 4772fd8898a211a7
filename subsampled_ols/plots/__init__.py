"""Plots, for the ``plot`` extra. Each draws on the axes given, or on a new figure."""

try:
    import matplotlib
except ImportError as error:
    raise ImportError("Plots need Matplotlib: pip install matplotlib") from error

from subsampled_ols.plots._coefficients import plot_coefficients
from subsampled_ols.plots._event_study import plot_event_study
from subsampled_ols.plots._methods import plot_errors, plot_probabilities
from subsampled_ols.plots._residuals import plot_residuals
from subsampled_ols.plots._samples import plot_against_uniform, plot_sample
from subsampled_ols.plots._several import plot_forest, plot_quantiles
from subsampled_ols.plots._style import method_color

__all__ = [
    "method_color",
    "plot_against_uniform",
    "plot_coefficients",
    "plot_errors",
    "plot_event_study",
    "plot_forest",
    "plot_probabilities",
    "plot_quantiles",
    "plot_residuals",
    "plot_sample",
]
