"""Plots. matplotlib is imported only when one is drawn."""

from .effects import plot_effects, plot_ranef
from .means import plot_means
from .path import plot_path
from .quantiles import plot_quantiles
from .residuals import plot_residuals
from .stability import plot_stability
from .tuning import plot_tuning

__all__ = [
    "plot_effects",
    "plot_means",
    "plot_path",
    "plot_quantiles",
    "plot_ranef",
    "plot_residuals",
    "plot_stability",
    "plot_tuning",
]
