"""Draws datasets. Each function takes the dataset of estimates, and returns a matplotlib figure."""

from mpflow.plots.convergence import plot_convergence
from mpflow.plots.response import plot_response
from mpflow.plots.scan import plot_scan
from mpflow.plots.variance import plot_variance
from mpflow.plots.window import plot_window

__all__ = ["plot_convergence", "plot_response", "plot_scan", "plot_variance", "plot_window"]
